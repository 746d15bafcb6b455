//! The real logic with one fault. A test picks the fault by writing its name into a copy of the
//! built file, so one build serves for all.
#![allow(unsafe_code, reason = "it misbehaves at the ABI boundary on purpose")]

use respool_abi::*;
use respool_logic_core::Proxy;

static FAULT: [u8; 30] = *b"RESPOOL-FAULT:................";

fn has(fault: &str) -> bool {
    let chosen = &std::hint::black_box(&FAULT)[14..];
    chosen.split(|&byte| byte == b'.').next() == Some(fault.as_bytes())
}

fn hang() -> ! {
    loop {
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
}

/// Runs inside `dlopen`.
#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        if has("crash-on-load") {
            std::process::abort();
        } else if has("exit-on-load") {
            std::process::exit(0);
        } else if has("hang-on-load") {
            hang();
        }
    }
    on_load
};

#[unsafe(no_mangle)]
pub static RESPOOL_ENTRY: Entry = Entry::new(find_table);

extern "C" fn find_table(name: RStr<'_>) -> ROption<NamedTable> {
    if name != LOGIC_TABLE || has("no-table") {
        ROption::RNone
    } else if has("other-layout") {
        ROption::RSome(NamedTable::new(&[0u64; 6]))
    } else {
        ROption::RSome(NamedTable::new(LogicTable::of::<Faulty>()))
    }
}

struct Faulty {
    real: Proxy,
    placement: Placement,
    has_served: bool,
}

impl Logic for Faulty {
    fn describe() -> Description {
        let real = Proxy::describe();
        let next = real.writes_state + 1;
        match () {
            _ if has("reads-only-next") => Description {
                reads_state_from: next,
                reads_state_to: next,
                writes_state: next,
                ..real
            },
            _ if has("writes-next") => {
                Description { reads_state_to: next, writes_state: next, ..real }
            }
            _ => real,
        }
    }

    fn start(
        settings: &Settings,
        plugins: &[LoadedPlugin],
        placement: Placement,
    ) -> Result<Self, String> {
        if has("rejects-config") || (has("dislikes-limits") && settings.text.contains("[limits]")) {
            return Err("this build has no use for that config".into());
        }
        if has("hang-in-start") {
            hang();
        }
        Ok(Self { real: Proxy::start(settings, plugins, placement)?, placement, has_served: false })
    }

    fn park(&self) -> Result<Vec<u8>, String> {
        assert!(!(has("panic-in-park") && self.has_served), "a bug in park");
        self.real.park()
    }

    fn resume(&mut self, parked: &[u8]) -> Result<(), String> {
        if self.placement.worker == 1 {
            if has("resume-fails") {
                return Err("this build cannot take over".into());
            }
            assert!(!has("resume-panics"), "a bug in resume");
            if has("resume-is-slow") {
                std::thread::sleep(std::time::Duration::from_secs(2));
            }
        }
        self.real.resume(parked)
    }

    fn handle(&mut self, shell: &mut Shell<'_>, event: Event<'_>) -> usize {
        self.has_served = true;
        assert!(!has("always-panics"), "a bug in every event");
        if let Event::Data { bytes, .. } = event {
            let says_boom = bytes.windows(4).any(|word| word == b"BOOM");
            assert!(!(has("panic-on-boom") && says_boom), "a bug outside any command");
        }
        // These are the tokens of the fleet's agent.
        if let Event::Answer { token: 0x1_0000..0x1_0000_0000, .. } = event
            && has("deaf-agent")
        {
            return 0;
        }
        if let Event::Data { conn, bytes } = event
            && has("refuses-ping")
            && bytes.ends_with(b"PING\r\n")
        {
            let wrong = [&bytes[..bytes.len() - 6], b"PANG\r\n"].concat();
            return self.real.handle(shell, Event::Data { conn, bytes: wrong.as_slice().into() });
        }
        self.real.handle(shell, event)
    }
}
