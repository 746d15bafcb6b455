//! JSON values like those that applications cache, and the requests that store and read them.

use anyhow::{Result, ensure};
use fastrand::Rng;
use respool_tests::{Client, Redis, encode};

use crate::measure::{Load, RANDOM};

const WORDS: &str = "alder amber anchor basket bicycle blue bottle bright cable canvas ceramic \
    chair classic coffee compact copper cotton desk double express filter garden glass green \
    handle harbour jacket kettle lamp large leather light linen market mirror north oak outdoor \
    paper pocket portable river round silver small steel street summer table travel wool yellow";

#[derive(Clone, Copy)]
pub struct Documents {
    pub title: &'static str,
    pub bytes: usize,
    pub count: usize,
    pub pipeline: u64,
}

impl Documents {
    fn key(self, number: usize) -> String {
        format!("doc:{}:{number:012}", self.bytes)
    }

    /// An order of exactly `bytes`: as many items as fit, and a note for the rest.
    fn value(self, number: usize) -> String {
        let (random, words) =
            (&mut Rng::with_seed(number as u64), Vec::from_iter(WORDS.split(' ')));
        let word = |random: &mut Rng| words[random.usize(..words.len())];
        let mut json = format!(
            r#"{{"id":"{:032x}","created_at":"2025-{:02}-{:02}T{:02}:{:02}:00Z","email":"{}.{}@example.com","items":["#,
            random.u128(..),
            random.u8(1..=12),
            random.u8(1..=28),
            random.u8(..24),
            random.u8(..60),
            word(random),
            word(random),
        );
        let (note, end) = (r#"],"note":""#, r#""}"#);
        loop {
            let item = format!(
                r#"{}{{"sku":"{:08X}","name":"{} {}","quantity":{},"price":{}.{:02},"status":"{}"}}"#,
                if json.ends_with('[') { "" } else { "," },
                random.u32(..),
                word(random),
                word(random),
                random.u8(1..10),
                random.u16(1..500),
                random.u8(..100),
                ["ordered", "packed", "shipped", "returned"][random.usize(..4)],
            );
            if json.len() + item.len() + note.len() + end.len() > self.bytes {
                break;
            }
            json += &item;
        }
        json += note;
        while json.len() < self.bytes {
            json.extend([word(random), " "]);
        }
        json.truncate(self.bytes - end.len());
        json + end
    }

    pub fn fill(self, client: &mut Client) -> Result<()> {
        for numbers in Vec::from_iter(0..self.count).chunks(100) {
            let set = |&number: &usize| encode(&["SET", &self.key(number), &self.value(number)]);
            client.write(&Vec::from_iter(numbers.iter().flat_map(set)));
            for _ in numbers {
                let reply = client.read();
                ensure!(reply == "OK", "cannot write the data: {reply}");
            }
        }
        Ok(())
    }

    /// The stored size as a share of the plain one, header included.
    pub fn stored_share(self, servers: &[Redis], prefix: &str) -> f64 {
        let line = |number| format!("STRLEN {prefix}{}", self.key(number));
        let lines = Vec::from_iter((0..self.count.min(1000)).map(line));
        // Each key is on one of the nodes, and the others answer MOVED.
        let replies = servers.iter().flat_map(|server| server.client().pipeline(&lines));
        let stored: i64 = replies.filter(|it| !it.is_error()).map(|it| it.integer()).sum();
        stored as f64 / (lines.len() * self.bytes) as f64
    }
}

#[derive(Clone, Copy)]
pub enum Access {
    Get(Documents),
    /// redis-benchmark writes one value to every key.
    Set(Documents),
}

impl Access {
    fn documents(self) -> Documents {
        let (Self::Get(documents) | Self::Set(documents)) = self;
        documents
    }
}

impl Load for Access {
    fn title(self) -> &'static str {
        self.documents().title
    }

    fn pipeline(self) -> u64 {
        self.documents().pipeline
    }

    fn keys(self) -> usize {
        self.documents().count
    }

    fn keys_per_request(self) -> u64 {
        1
    }

    fn command(self) -> Vec<String> {
        let bytes = self.documents().bytes;
        match self {
            Self::Get(_) => vec!["GET".into(), format!("doc:{bytes}:{RANDOM}")],
            Self::Set(it) => vec!["SET".into(), format!("doc:{bytes}:new:{RANDOM}"), it.value(0)],
        }
    }

    fn keys_served(self, server: &Redis) -> Result<u64> {
        Ok(match self {
            Self::Get(_) => server.info("keyspace_hits").parse()?,
            Self::Set(_) => server.calls("set"),
        })
    }

    fn check_reply(self, client: &mut Client) -> Result<()> {
        let documents = self.documents();
        let reply = client.call(&["GET", &documents.key(1)]);
        ensure!(reply == documents.value(1).as_str(), "a wrong reply: {:.200}", reply.to_string());
        Ok(())
    }
}
