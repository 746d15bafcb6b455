//! `respoolctl dashboard`: through HTTP, and through a browser.

mod browser;
mod figures;
mod guards;
mod logins;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use respool_tests::process::{PATIENCE, Process};
use respool_tests::{Client, Proxy, ProxyBuilder, artifacts, eventually};
use serde_json::{Value as Json, json};
use tempfile::NamedTempFile;

const PASSWORD: &str = "open-sesame-41";
const JSON: &str = "Content-Type: application/json";

fn with_admin(nodes: &[String]) -> ProxyBuilder {
    Proxy::to(nodes).config(&format!("[admin]\npassword = '{PASSWORD}'"))
}

fn tenant(proxy: &Proxy, name: &str) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH {name} {name}-secret"));
    client
}

struct Dashboard {
    process: Process,
    address: String,
    output: NamedTempFile,
}

#[derive(Debug)]
struct Response {
    status: u16,
    head: String,
    body: String,
}

impl Response {
    #[track_caller]
    fn json(&self) -> Json {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    fn assert_refusal(&self, status: u16, words: &str) {
        assert!(self.status == status && self.body.contains(words), "{self:?}");
    }
}

impl Dashboard {
    fn command(proxies: &[&str]) -> Command {
        let mut command = Command::new(artifacts::built("respoolctl"));
        command.args(["dashboard", "--timeout", "30s", "--proxy", &proxies.join(",")]);
        command
    }

    fn start(proxies: &[&str], flags: &[&str]) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = File::create(&output).unwrap();
        let mut command = Self::command(proxies);
        command.args(["--listen", "127.0.0.1:0"]).args(flags);
        let mut process = Process::spawn(command.stdout(file.try_clone().unwrap()).stderr(file));
        let address = eventually("the dashboard prints its address", || {
            let text = fs::read_to_string(&output).unwrap();
            assert!(process.exit_status().is_none(), "the dashboard has exited: {text}");
            Some(text.split_once("http://")?.1.split_once("/\n")?.0.to_owned())
        });
        Self { process, address, output }
    }

    fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }

    /// `line` is the method and the path.
    fn request(&self, line: &str, headers: &[&str], body: &str) -> Response {
        let mut request = format!("{line} HTTP/1.1\r\nConnection: close\r\n");
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            request += &format!("Host: {}\r\n", self.address);
        }
        request.extend(headers.iter().map(|header| format!("{header}\r\n")));
        request += &format!("Content-Length: {}\r\n\r\n{body}", body.len());
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let mut answer = Vec::new();
        // After refusing a body that it has not read, the server may reset the connection.
        let _ = stream.read_to_end(&mut answer);
        let (head, body) = str::from_utf8(&answer).unwrap().split_once("\r\n\r\n").unwrap();
        Response { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    fn try_login(&self, password: &str) -> Response {
        self.request("POST /api/session", &[JSON], &json!({ "password": password }).to_string())
    }

    #[track_caller]
    fn log_in(&self, password: &str) -> Session<'_> {
        let answer = self.try_login(password).json();
        let header = format!("Authorization: Bearer {}", answer["token"].as_str().unwrap());
        Session { dashboard: self, header }
    }
}

struct Session<'a> {
    dashboard: &'a Dashboard,
    header: String,
}

impl Session<'_> {
    fn call(&self, line: &str, body: Json) -> Response {
        self.dashboard.request(line, &[JSON, &self.header], &body.to_string())
    }

    fn view(&self) -> Response {
        self.dashboard.request("GET /api/view/60", &[&self.header], "")
    }

    #[track_caller]
    fn view_when(&self, what: &str, mut condition: impl FnMut(&Json) -> bool) -> Json {
        eventually(what, || {
            // It changes once a second.
            std::thread::sleep(std::time::Duration::from_millis(100));
            Some(self.view().json()).filter(&mut condition)
        })
    }
}
