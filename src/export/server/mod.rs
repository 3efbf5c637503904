//! The HTTP server, on a thread of its own.
//!
//! A connection serves one request. When all places are taken an old connection is closed rather
//! than the new one refused, so idle or stuck clients cannot keep a scraper out.

mod pages;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::future;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::Metrics;

/// Where metrics are served unless `--listen` says otherwise.
pub const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 19464));

const MAX_CONNECTIONS: usize = 128;
const MAX_REQUEST_BYTES: usize = 32 * 1024;
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// How long a client may take, from the moment it is accepted.
#[derive(Clone, Copy)]
struct Deadlines {
    request: Duration,
    connection: Duration,
}

/// A bound port that is not served yet.
pub struct Server {
    listener: std::net::TcpListener,
    address: SocketAddr,
    deadlines: Deadlines,
}

impl Server {
    /// Takes the port. This starts no thread, so privileges can still be dropped afterwards.
    pub fn bind(address: SocketAddr) -> anyhow::Result<Server> {
        let listener = std::net::TcpListener::bind(address)
            .map_err(|error| anyhow!("cannot serve metrics on {address}: {}", explain(&error)))?;
        listener.set_nonblocking(true)?;
        Ok(Server {
            address: listener.local_addr()?,
            listener,
            deadlines: Deadlines {
                request: Duration::from_secs(5),
                connection: Duration::from_secs(30),
            },
        })
    }

    /// The address, with the port that the system chose if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Returns at once, and serves `metrics` until the process ends.
    pub fn serve(self, metrics: Metrics) -> anyhow::Result<()> {
        self.spawn(metrics)
            .context("cannot start the metrics server")
    }

    fn spawn(self, metrics: Metrics) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(self.listener)?
        };
        let run = move || runtime.block_on(accept(listener, metrics, self.deadlines));
        std::thread::Builder::new()
            .name("metrics".into())
            .spawn(run)?;
        Ok(())
    }
}

fn explain(error: &io::Error) -> String {
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => "the address is already in use; choose another port with --listen",
        ErrorKind::AddrNotAvailable => {
            "this host has no such address; choose another with --listen"
        }
        ErrorKind::PermissionDenied => "permission denied; choose a port above 1023 with --listen",
        _ => return error.to_string(),
    };
    remedy.to_owned()
}

struct Connection {
    task: JoinHandle<()>,
    has_asked: Arc<AtomicBool>,
}

async fn accept(listener: TcpListener, metrics: Metrics, deadlines: Deadlines) {
    let mut open: Vec<Connection> = Vec::new();
    loop {
        let accepted = listener.accept().await;
        open.retain(|connection| !connection.task.is_finished());
        let Ok((stream, _)) = accepted else {
            // Most likely there is no descriptor left; giving one back lets the next client in.
            close_one(&mut open);
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if open.len() >= MAX_CONNECTIONS {
            close_one(&mut open);
        }
        let has_asked = Arc::new(AtomicBool::new(false));
        let task = tokio::spawn(answer(
            stream,
            metrics.clone(),
            deadlines,
            has_asked.clone(),
        ));
        open.push(Connection { task, has_asked });
        // A queue of new clients must not keep those already accepted from being read.
        tokio::task::yield_now().await;
    }
}

/// Closes the oldest connection of the more numerous kind: those that have sent no request, or
/// those that have not read their answer. A crowd of one kind then leaves the other alone.
fn close_one(open: &mut Vec<Connection>) {
    let has_asked = |connection: &Connection| connection.has_asked.load(Ordering::Relaxed);
    let most_have_asked = 2 * open.iter().filter(|it| has_asked(it)).count() > open.len();
    if let Some(oldest) = open.iter().position(|it| has_asked(it) == most_have_asked) {
        open.remove(oldest).task.abort();
    }
}

async fn answer(
    stream: TcpStream,
    metrics: Metrics,
    deadlines: Deadlines,
    has_asked: Arc<AtomicBool>,
) {
    let service = service_fn(move |request| {
        has_asked.store(true, Ordering::Relaxed);
        let response = pages::respond(request.method(), request.uri().path(), &metrics);
        future::ready(Ok::<_, Infallible>(response))
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(deadlines.request)
        .max_buf_size(MAX_REQUEST_BYTES)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    // A client's failure is its own affair, and logging it would let anyone fill the log.
    let _ = tokio::time::timeout(deadlines.connection, connection).await;
}
