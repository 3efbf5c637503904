use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use super::channel::{Channel, Role};
use super::server::MAX_STRANGERS;
use super::*;
use crate::engine::{Answer, MAX_QUERY_BYTES, Poll, Query};
use crate::packet::ProbeLinks;

const PATIENCE: Duration = Duration::from_secs(20);
const QUERY: Query = Query::Windows(Poll {
    known: None,
    max_age: 0,
});
/// Several chunks.
const LONG: usize = 200_000;

struct Counting;

impl Served for Counting {
    fn terms(&self) -> Terms {
        Terms::default()
    }
    fn answer(&self, _: &Query) -> Answer {
        Answer::Counts(vec![1; LONG])
    }
    fn share_links(&self, links: &ProbeLinks) -> ProbeLinks {
        links.clone()
    }
    fn refused(&self, _: SocketAddr, _: &LinkError) {}
}

fn key(digit: &str) -> Key {
    Key::parse(&format!("tapdiff-key-1:{}", digit.repeat(64))).unwrap()
}

fn probe() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    serve(listener, key("1"), Arc::new(Counting));
    address
}

fn connect(address: &str, key: &Key) -> Result<Client, LinkError> {
    Client::connect(address, key, &mut ProbeLinks::default())
}

fn assert_answers(client: &mut Client) {
    let answer = client.ask(&QUERY, &mut ProbeLinks::default());
    assert!(matches!(answer, Ok(Answer::Counts(counts)) if counts == [1; LONG]));
}

/// What a probe says before it hangs up.
fn last_words(mut stream: &TcpStream) -> Vec<u8> {
    let mut heard = Vec::new();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let ending = stream.read_to_end(&mut heard).map_err(|it| it.kind());
    assert_ne!(ending, Err(std::io::ErrorKind::WouldBlock));
    heard
}

#[test]
fn only_the_right_key_is_served() {
    let address = probe();
    assert!(matches!(connect(&address, &key("2")), Err(LinkError::Key)));
    assert_answers(&mut connect(&address, &key("1")).unwrap());
    assert_ne!(key("1").seed(), key("2").seed());
}

#[test]
fn each_end_learns_the_others_version() {
    let mut stream = TcpStream::connect(probe()).unwrap();
    stream.write_all(b"TAPDIFF\x09").unwrap();
    assert_eq!(last_words(&stream), [&b"TAPDIFF"[..], &[2]].concat());

    let later = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = later.local_addr().unwrap().to_string();
    let greeter = std::thread::spawn(move || {
        let (mut stream, _) = later.accept().unwrap();
        stream.write_all(b"TAPDIFF\x09").unwrap();
        stream
    });
    let refusal = connect(&address, &key("1")).err().unwrap().to_string();
    assert!(
        refusal.contains("version 9") && refusal.contains("version 1 or 2"),
        "{refusal}"
    );
    greeter.join().unwrap();
}

#[test]
fn each_end_falls_back_to_protocol_1() {
    let address = probe();
    assert_eq!(
        connect(&address, &key("1")).unwrap().version(),
        Version::Two
    );

    // As a released probe does, it refuses the first greeting. The second gets through.
    let gate = TcpListener::bind("127.0.0.1:0").unwrap();
    let gate_address = gate.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let (mut first, _) = gate.accept().unwrap();
        first.read_exact(&mut [0; 8]).unwrap();
        first.write_all(b"TAPDIFF\x01").unwrap();
        serve(gate, key("1"), Arc::new(Counting));
    });
    let mut client = connect(&gate_address, &key("1")).unwrap();
    assert_eq!(client.version(), Version::One);
    assert_answers(&mut client);
}

#[test]
fn an_oversized_or_senseless_message_ends_only_its_own_connection() {
    let address = probe();
    let mut good = connect(&address, &key("1")).unwrap();
    for length in [3, 2 * MAX_QUERY_BYTES] {
        let stream = TcpStream::connect(&address).unwrap();
        let mut channel = Channel::open(
            stream.try_clone().unwrap(),
            Role::Collector(Version::LATEST),
            &key("1"),
            PATIENCE,
        )
        .unwrap();
        _ = channel.send(&vec![0xffu8; length]);
        assert!(last_words(&stream).is_empty());
    }
    assert_answers(&mut good);
}

#[test]
fn silent_peers_are_dropped_and_displace_no_collector() {
    let address = probe();
    let mut good = connect(&address, &key("1")).unwrap();
    let silent: Vec<_> = (0..MAX_STRANGERS + 10)
        .map(|_| TcpStream::connect(&address).unwrap())
        .collect();
    assert_answers(&mut good);
    assert_answers(&mut connect(&address, &key("1")).unwrap());
    assert!(silent.iter().all(|stream| last_words(stream).is_empty()));
}

#[test]
fn a_key_file_is_private_and_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let [path, other] = ["key", "other"].map(|name| folder.path().join(name));
    Key::generate(&path).unwrap();
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    let seed = |path| Key::read(path).unwrap().0.seed();
    let first = seed(&path);
    assert!(
        Key::generate(&path)
            .unwrap_err()
            .to_string()
            .contains("exists")
    );
    assert_eq!(seed(&path), first);
    Key::generate(&other).unwrap();
    assert_ne!(seed(&other), first);
}

#[test]
fn a_key_survives_an_editor_and_a_bad_one_says_why() {
    let edited = format!("\u{feff}tapdiff-key-1:{}\r\n", "1".repeat(64));
    assert_eq!(Key::parse(&edited).unwrap().seed(), key("1").seed());
    for (text, cause) in [
        ("", "not a tapdiff key"),
        ("tapdiff-key-1:12", "damaged"),
        ("tapdiff-key-2:", "later format"),
    ] {
        assert!(Key::parse(text).err().unwrap().to_string().contains(cause));
    }
}
