use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

const PATIENCE: Duration = Duration::from_secs(30);
/// Deadlines that never pass, so that a test shows what works without them.
const NEVER: Deadlines = Deadlines {
    request: Duration::from_secs(3600),
    connection: Duration::from_secs(3600),
};
const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n";

fn any_port() -> Server {
    Server::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap()
}

fn start(metrics: &Metrics, deadlines: Deadlines) -> SocketAddr {
    let server = Server {
        deadlines,
        ..any_port()
    };
    let address = server.local_addr();
    server.serve(metrics.clone()).unwrap();
    address
}

/// Metrics whose scrape is more than the socket buffers take from a client that does not read.
fn bulky_metrics() -> Metrics {
    let metrics = Metrics::new(50);
    metrics.segment(&"x".repeat(200_000));
    metrics
}

fn send(address: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// All that arrives until the server closes the connection.
fn receive(mut stream: TcpStream) -> String {
    let mut answer = Vec::new();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    String::from_utf8(answer).unwrap()
}

fn ask(address: SocketAddr, method_and_path: &str) -> String {
    receive(send(
        address,
        &format!("{method_and_path} HTTP/1.1\r\nHost: test\r\n\r\n"),
    ))
}

#[test]
fn each_path_has_its_answer() {
    let metrics = Metrics::new(50);
    let address = start(&metrics, NEVER);
    for (request, status, text) in [
        ("GET /", 200, r#"href="metrics""#),
        (
            "GET /metrics?a=b",
            200,
            "content-type: text/plain; version=0.0.4",
        ),
        ("HEAD /metrics", 200, "content-length: "),
        ("GET /-/healthy", 200, "healthy"),
        ("GET /-/ready", 503, "not ready"),
        ("GET /other", 404, "try /metrics"),
        ("POST /metrics", 405, "allow: GET, HEAD"),
        ("not HTTP at all", 400, ""),
    ] {
        let answer = ask(address, request);
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")),
            "{request}: {answer}"
        );
        assert!(answer.contains(text), "{request}: {answer}");
    }
    metrics.set_ready(true);
    assert!(ask(address, "GET /-/ready").starts_with("HTTP/1.1 200"));
}

#[test]
fn a_taken_port_is_named_with_the_remedy() {
    let first = any_port();
    let error = Server::bind(first.local_addr()).err().unwrap().to_string();
    assert!(error.contains(&first.local_addr().to_string()), "{error}");
    assert!(
        error.contains("already in use") && error.contains("--listen"),
        "{error}"
    );
}

#[test]
fn endless_headers_are_refused() {
    let address = start(&Metrics::new(50), NEVER);
    let request = format!(
        "GET / HTTP/1.1\r\nPadding: {}",
        "x".repeat(MAX_REQUEST_BYTES)
    );
    assert!(receive(send(address, &request)).starts_with("HTTP/1.1 431"));
}

#[test]
fn either_deadline_closes_an_unfinished_request() {
    let soon = Duration::from_millis(50);
    for deadlines in [
        Deadlines {
            request: soon,
            ..NEVER
        },
        Deadlines {
            connection: soon,
            ..NEVER
        },
    ] {
        let address = start(&Metrics::new(50), deadlines);
        for request in ["", "GET /metrics HTTP/1.1\r\nHo"] {
            assert!(!receive(send(address, request)).contains("tapdiff_"));
        }
    }
}

#[test]
fn idle_clients_neither_lock_out_a_scraper_nor_cut_off_a_slow_one() {
    let address = start(&bulky_metrics(), NEVER);
    let slow = send(address, SCRAPE);
    slow.peek(&mut [0]).unwrap();
    let mut idle: Vec<_> = (0..2 * MAX_CONNECTIONS)
        .map(|_| send(address, "GET /met"))
        .collect();
    assert!(ask(address, "GET /metrics").contains("tapdiff_build_info"));
    assert_eq!(receive(idle.remove(0)), "", "the cap closes the oldest");
    assert!(
        receive(slow).contains("tapdiff_windows_total"),
        "the last family arrives"
    );
}

#[test]
fn a_client_that_never_reads_blocks_neither_updates_nor_scrapes() {
    let metrics = bulky_metrics();
    let address = start(&metrics, NEVER);
    let stuck = send(address, SCRAPE);
    stuck.peek(&mut [0]).unwrap();
    metrics
        .segment("new")
        .add_link_bytes(crate::model::Point::Upstream, 7);
    let line = "tapdiff_link_bytes_total{segment=\"new\",point=\"upstream\"} 7\n";
    assert!(ask(address, "GET /metrics").contains(line));
}

#[test]
fn the_more_numerous_kind_of_client_gives_up_a_place() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let after_closing = |kinds: [bool; 3]| {
        let connection = |has_asked| Connection {
            task: runtime.spawn(future::pending()),
            has_asked: Arc::new(AtomicBool::new(has_asked)),
        };
        let mut open = Vec::from(kinds.map(connection));
        close_one(&mut open);
        Vec::from_iter(open.iter().map(|it| it.has_asked.load(Ordering::Relaxed)))
    };
    assert_eq!(after_closing([false, true, true]), [false, true]);
    assert_eq!(after_closing([true, false, false]), [true, false]);
}
