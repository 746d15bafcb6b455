//! A plain HTTP/1.1 client that never retries and never reconnects.

use serde_json::Value as Json;

use crate::Client;

pub struct HttpClient {
    /// For bytes that are no well-formed request.
    pub wire: Client,
    headers: String,
}

#[derive(Debug)]
pub struct HttpResponse {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl HttpClient {
    #[track_caller]
    pub fn connect(address: &str) -> Self {
        Self::over(Client::connect(address))
    }

    pub fn over(wire: Client) -> Self {
        Self { wire, headers: String::new() }
    }

    /// Adds a header to every request.
    pub fn header(mut self, line: &str) -> Self {
        self.headers += &format!("{line}\r\n");
        self
    }

    pub fn token(self, token: &str) -> Self {
        self.header(&format!("Authorization: Bearer {token}"))
    }

    pub fn encode(&self, method: &str, target: &str, body: &[u8]) -> Vec<u8> {
        let (headers, length) = (&self.headers, body.len());
        let head = format!(
            "{method} {target} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {length}\r\n\r\n"
        );
        [head.as_bytes(), body].concat()
    }

    #[track_caller]
    pub fn request(&mut self, method: &str, target: &str, body: &[u8]) -> HttpResponse {
        self.wire.write(&self.encode(method, target, body));
        if method == "HEAD" { self.read_head() } else { self.read() }
    }

    #[track_caller]
    pub fn get(&mut self, target: &str) -> HttpResponse {
        self.request("GET", target, b"")
    }

    #[track_caller]
    pub fn post(&mut self, target: &str, body: Json) -> HttpResponse {
        self.request("POST", target, body.to_string().as_bytes())
    }

    #[track_caller]
    pub fn read(&mut self) -> HttpResponse {
        let head = self.read_head();
        let length = head.header("Content-Length").map_or(0, |length| length.parse().unwrap());
        HttpResponse { body: self.wire.read_bytes(length), ..head }
    }

    #[track_caller]
    pub fn read_head(&mut self) -> HttpResponse {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.extend(self.wire.read_bytes(1));
        }
        let head = String::from_utf8(head).unwrap();
        let status = head.strip_prefix("HTTP/1.1 ").and_then(|rest| rest.get(..3)?.parse().ok());
        HttpResponse { status: status.expect(&head), head, body: Vec::new() }
    }

    #[track_caller]
    pub fn assert_closed(&mut self) {
        assert_eq!(String::from_utf8_lossy(&self.wire.read_to_end()), "");
    }
}

impl HttpResponse {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The body of a success.
    #[track_caller]
    pub fn json(&self) -> Json {
        assert_eq!(self.status, 200, "{}", self.text());
        assert_eq!(self.header("Content-Type"), Some("application/json"));
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn result(&self) -> Json {
        self.json().get("result").expect("no result").clone()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, words: &str) {
        let body: Json = serde_json::from_slice(&self.body).unwrap_or_default();
        let has_words = body["error"].as_str().is_some_and(|error| error.contains(words));
        let (got, text) = (self.status, self.text());
        assert!(got == status && has_words, "wanted {status} with {words:?}, got {got} {text}");
    }
}
