//! Properties of the scanners on any split of their input.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::encode::{Encode, encoded};
use super::frame::Frame;
use super::reply::{BadReply, ReplyScanner};
use super::request::{Progress, ProtocolError, RequestLimits, RequestScanner};

type Words = Vec<Vec<u8>>;

const LIMITS: RequestLimits = RequestLimits { bytes: 1 << 20, arguments: 1000 };

/// Cuts `input` into pieces whose sizes repeat `sizes`.
fn pieces<'a>(mut input: &'a [u8], sizes: &'a [usize]) -> impl Iterator<Item = &'a [u8]> {
    sizes.iter().cycle().map_while(move |&size| {
        input.split_off(..size.min(input.len())).filter(|piece| !piece.is_empty())
    })
}

/// `forgets` drops the progress after every piece, as an upgrade does.
fn requests(input: &[u8], sizes: &[usize], forgets: bool) -> (Vec<Words>, Option<ProtocolError>) {
    let (mut scanner, mut progress) = (RequestScanner::default(), Progress::default());
    let (mut pending, mut found) = (Vec::new(), Vec::new());
    for piece in pieces(input, sizes) {
        pending.extend_from_slice(piece);
        loop {
            match scanner.scan(&pending, &mut progress, LIMITS) {
                Ok(Some((request, length))) => {
                    found.push(request.args_from(0).map(<[u8]>::to_vec).collect());
                    pending.drain(..length);
                }
                Ok(None) => break,
                Err(error) => return (found, Some(error)),
            }
        }
        if forgets {
            progress = Progress::default();
        }
    }
    (found, None)
}

fn replies(input: &[u8], sizes: &[usize]) -> (Vec<Vec<u8>>, Option<BadReply>) {
    let (mut scanner, mut found) = (ReplyScanner::default(), Vec::new());
    let (mut pending, mut reply) = (Vec::new(), Vec::new());
    for piece in pieces(input, sizes) {
        pending.extend_from_slice(piece);
        loop {
            let (taken, complete) = match scanner.scan(&pending, 1) {
                Ok(step) => step,
                Err(error) => return (found, Some(error)),
            };
            reply.extend(pending.drain(..taken));
            if !complete {
                break;
            }
            found.push(std::mem::take(&mut reply));
        }
        assert!(pending.len() < 24, "only a header may be left over");
    }
    (found, None)
}

/// Bytes that often look like the protocol.
fn tricky(max: usize) -> impl Strategy<Value = Vec<u8>> {
    let tokens =
        ["*", "$", "\r\n", "\r", "\n", "0", "1", "2", "-", "+", "%", "|", "\"", " ", "\\x"];
    let token = prop_oneof![
        9 => prop::sample::select(tokens.to_vec()).prop_map(|token| token.as_bytes().to_vec()),
        1 => vec(any::<u8>(), 1),
    ];
    vec(token, 0..max).prop_map(|tokens| tokens.concat())
}

fn any_reply() -> impl Strategy<Value = Vec<u8>> {
    let lines =
        ["+OK", "-ERR a longer line of text", ":-12", "_", ",1.5", "#t", "(9", "$-1", "*-1"];
    let leaf = prop_oneof![
        prop::sample::select(lines.to_vec()).prop_map(|line| format!("{line}\r\n").into_bytes()),
        tricky(20).prop_map(|bytes| encoded(|out| out.bulk(bytes))),
        tricky(20).prop_map(|bytes| encoded(|out| out.verbatim(bytes, true))),
    ];
    leaf.prop_recursive(5, 40, 6, |inner| {
        (vec(inner, 0..6), 0..3u8).prop_map(|(items, choice)| {
            let (kind, count) = match (choice, items.len() % 2) {
                (0, 0) => (b'%', items.len() / 2),
                (0, _) => (b'|', items.len() / 2),
                (1, _) => (b'~', items.len()),
                _ => (b'*', items.len()),
            };
            [encoded(|out| out.header(kind, count)), items.concat()].concat()
        })
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(7379),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn requests_come_out_as_they_went_in(
        sent in vec(vec(tricky(12), 0..6), 1..6), sizes in vec(1..24usize, 1..5), forgets: bool,
    ) {
        let input: Vec<u8> = sent.iter().flat_map(|words| encoded(|out| out.command(words))).collect();
        prop_assert_eq!(requests(&input, &sizes, forgets), (sent, None));
    }

    #[test]
    fn damaged_requests_read_the_same_on_any_split(
        words in vec(tricky(4), 1..4), damage in tricky(8), at in 0..40usize,
        sizes in vec(1..8usize, 1..5), forgets: bool,
    ) {
        let mut input = encoded(|out| out.command(&words)).repeat(2);
        let at = at % input.len();
        input.splice(at..=at, damage);
        prop_assert_eq!(requests(&input, &sizes, forgets), requests(&input, &[usize::MAX], false));
    }

    #[test]
    fn replies_come_out_as_they_went_in(sent in vec(any_reply(), 1..5), sizes in vec(1..24usize, 1..5)) {
        prop_assert_eq!(replies(&sent.concat(), &sizes), (sent, None));
    }

    #[test]
    fn any_bytes_read_the_same_as_replies_on_any_split(input in tricky(30), sizes in vec(1..8usize, 1..5)) {
        prop_assert_eq!(replies(&input, &sizes), replies(&input, &[usize::MAX]));
        let frame = Frame(&input);
        prop_assert!(frame.items().count() + frame.bytes().map_or(0, <[u8]>::len) <= input.len());
    }
}

#[test]
fn a_bad_request_is_refused_at_its_header() {
    use ProtocolError::*;
    for (input, error) in [
        ("*1001\r\n", BadCount),
        ("*01\r\n", BadCount),
        ("*+1", BadCount),
        ("*1111111111111111111", BadCount),
        ("*1\r\n$-1\r\n", BadLength),
        ("*1\r\n$01\r\n", BadLength),
        ("*1\r\n$536870913\r\n", BadLength),
        ("*1\r\n$2000000\r\n", TooLarge),
        ("*1\r\n*", NotBulk(b'*')),
        ("*1\r\n$1\r\nabc", NoLineEnd),
        ("set \"a\n", UnbalancedQuotes),
        ("set 'a'b\n", UnbalancedQuotes),
        (&"a".repeat(70_000), InlineTooLarge),
    ] {
        assert_eq!(requests(input.as_bytes(), &[7], false), (vec![], Some(error)), "{input:.40}");
    }
}

#[test]
fn inline_quoting() {
    let (found, error) =
        requests(b"  set a\"b c\" \"\\x41\\n\\xZ\" 'it\\'s\\n' ''\r\n\r\n", &[1], false);
    let words = ["set", "ab c", "A\nxZ", "it's\\n", ""].map(|word| word.as_bytes().to_vec());
    assert_eq!((found, error), (vec![words.to_vec(), vec![]], None));
}

#[test]
fn a_reply_may_nest_to_any_depth() {
    let deep = ["*1\r\n".repeat(200_000), ":1\r\n".into()].concat().into_bytes();
    assert!(replies(&deep, &[4096]) == (vec![deep], None));
}
