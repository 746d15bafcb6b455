//! Makes commands from templates.
//!
//! In a template `; ` separates commands, `a|b` is a choice, `?a` may be left out, a comma joins
//! words that go together, and `$name` is filled in. Keys have the present hash tag.

use fastrand::Rng;

pub type Words = Vec<Vec<u8>>;

const TYPES: [&str; 8] = ["str", "num", "list", "hash", "set", "zset", "geo", "stream"];
const TAGS: [&str; 3] = ["{a}", "{b}", "{c}"];
const VALUES: [&[u8]; 7] = [b"v", b"", b"12", b"two words", b"\r\n+OK\r\n", b"\xff\0'\"", b"-3"];
/// None is a short time, which would let a key expire on one side first. None has a line
/// break, which Valkey repeats in some errors, so that its reply is no longer RESP.
const JUNK: [&[u8]; 6] = [b"junk", b"", b"-1", b"nan", b"99999999999999999999", b"a b\0c"];

const SCRIPT: &str = "return {KEYS[1], ARGV[1], redis.call('EXISTS', KEYS[1]), {ok='fine'}}";
const SCRIPT_HASH: &str = "5acb133d30986fac62a3b37f3445a50c4eb6de17";
const LIBRARY: &str = "#!lua name=lib\nredis.register_function{function_name='peek', \
    flags={'no-writes'}, callback=function(keys) return redis.call('TYPE', keys[1]) end}";
/// What DUMP makes of the string `v`, and FUNCTION DUMP of no libraries, in Redis 7.0.
const DUMPED: &[u8] = b"\x00\x01v\n\x00\x91\x08\xce\xb2\x198\x8a\xce";
const NO_LIBRARIES: &[u8] = b"\n\x00]\x9b\\@\x0f\x7f\xa2\xda";

pub fn words(line: &str) -> Words {
    line.split(' ').map(Into::into).collect()
}

pub struct Generator {
    pub rng: Rng,
    pub tag: String,
    /// Many values are worth compressing.
    pub compressible: bool,
    wrong_types: bool,
    last_id: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            tag: TAGS[0].into(),
            compressible: false,
            wrong_types: true,
            last_id: 0,
        }
    }

    pub fn pick_tag(&mut self) {
        self.tag = self.rng.choice(TAGS).unwrap().into();
    }

    pub fn expand(&mut self, template: &str) -> Vec<Words> {
        template.split_terminator("; ").map(|line| self.command(line)).collect()
    }

    pub fn without_wrong_types(&mut self, template: &str) -> Vec<Words> {
        self.wrong_types = false;
        let commands = self.expand(template);
        self.wrong_types = true;
        commands
    }

    fn command(&mut self, line: &str) -> Words {
        let mut command = Words::new();
        for token in line.split(' ') {
            if token.starts_with('?') && self.rng.bool() {
                continue;
            }
            let choices: Vec<_> = token.trim_start_matches('?').split('|').collect();
            for word in self.rng.choice(choices).unwrap().split(',') {
                command.push(word.strip_prefix('$').map_or(word.into(), |name| self.fill(name)));
            }
        }
        if self.rng.u8(..4) == 0 {
            command[0].make_ascii_lowercase();
        }
        command
    }

    fn fill(&mut self, name: &str) -> Vec<u8> {
        let rng = &mut self.rng;
        let text = match name {
            "" => "$".into(),
            "v" if rng.u8(..40) == 0 => "large ".repeat(2000),
            "v" if self.compressible && rng.u8(..3) == 0 => "again ".repeat(rng.usize(5..40)),
            "v" => return rng.choice(VALUES).unwrap().into(),
            "m" => format!("m{}", rng.u8(..4)),
            "n" => rng.u8(1..4).to_string(),
            "i" => rng.i8(-3..4).to_string(),
            "f" => (f64::from(rng.i8(-9..9)) / 4.0).to_string(),
            "id" => {
                self.last_id += 1;
                format!("{}-1", self.last_id)
            }
            "last" => format!("{}-1", self.last_id),
            "script" => SCRIPT.into(),
            "sha" => SCRIPT_HASH.into(),
            "library" => LIBRARY.into(),
            "dumped" => return DUMPED.into(),
            "nolibraries" => return NO_LIBRARIES.into(),
            "far" => {
                format!("{}{}{}", rng.choice(TAGS).unwrap(), TYPES[rng.usize(..3)], rng.u8(..2))
            }
            _ if name == "key" || TYPES.contains(&name) => {
                let any = name == "key" || (self.wrong_types && rng.u8(..12) == 0);
                let kind = if any { rng.choice(TYPES).unwrap() } else { name };
                format!("{}{kind}{}", self.tag, rng.u8(..2))
            }
            // A key that only the templates that name it touch.
            _ => format!("{}{}", self.tag, name.strip_prefix(':').expect(name)),
        };
        text.into()
    }

    /// Drops, adds or replaces an argument.
    pub fn damage(&mut self, command: &Words) -> Words {
        let mut command = command.clone();
        let junk = self.rng.choice(JUNK).unwrap().to_vec();
        let at = self.rng.usize(1..command.len().max(2));
        match self.rng.u8(..4) {
            0 if at < command.len() => command.truncate(at),
            1 | 2 if at < command.len() => command[at] = junk,
            _ => command.push(junk),
        }
        command
    }
}
