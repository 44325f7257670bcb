//! What `--http` serves: the checks, the metrics and the status page. Nothing here can change a node.
//!
//! It has a thread of its own, so that no visitor holds up a heartbeat, and answers while the node is still
//! recovering or joining. Each connection carries one request, of bounded size and time.

mod history;
mod metrics;
mod routes;
mod status;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use self::history::History;
use self::routes::Answer;
use crate::node::Report;
use crate::{Frontend, Node};

const LARGEST_REQUEST_BYTES: usize = 32 << 10;
const MOST_HEADERS: usize = 100;
const VISIT_LIMIT: Duration = Duration::from_secs(10);
/// Beyond this many the oldest is dropped, so that silent visitors cannot keep a health check out.
const MOST_VISITORS: usize = 128;
const SAMPLE_EVERY: Duration = Duration::from_secs(1);

/// Dropping it ends its thread.
pub struct Site {
    shown: Arc<Shown>,
    _stop: oneshot::Sender<()>,
}

#[derive(Default)]
struct Shown {
    /// Empty while the node starts.
    running: OnceLock<(Arc<Node>, Frontend)>,
    history: Mutex<History>,
}

impl Site {
    pub fn start(address: SocketAddr) -> io::Result<Site> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = std::net::TcpListener::bind(address).and_then(|listener| {
            listener.set_nonblocking(true)?;
            let _inside = runtime.enter();
            TcpListener::from_std(listener)
        });
        let listener = match listener {
            Ok(listener) => listener,
            Err(error) => {
                // One runtime may not wait for another to end.
                runtime.shutdown_background();
                return Err(error);
            }
        };
        tracing::info!("the status page is at http://{}/", listener.local_addr()?);
        let (shown, (stop, stopped)) = (Arc::<Shown>::default(), oneshot::channel());
        let site = Site { shown: shown.clone(), _stop: stop };
        thread::Builder::new().name("http".into()).spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    _ = stopped => {}
                    () = accept(listener, &shown) => {}
                    () = sample(&shown) => {}
                }
            })
        })?;
        Ok(site)
    }

    pub fn show(&self, node: Arc<Node>, frontend: Frontend) {
        self.shown.running.get_or_init(|| (node, frontend));
    }
}

async fn sample(shown: &Shown) {
    let mut ticks = interval(SAMPLE_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        if let Some((node, _)) = shown.running.get() {
            shown.history.lock().add(&Report::of(node));
        }
    }
}

async fn accept(listener: TcpListener, shown: &Arc<Shown>) {
    let mut visits: Vec<AbortHandle> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(SAMPLE_EVERY / 10).await;
            continue;
        };
        visits.retain(|visit| !visit.is_finished());
        if visits.len() == MOST_VISITORS {
            visits.remove(0).abort();
        }
        visits.push(tokio::spawn(timeout(VISIT_LIMIT, visit(stream, shown.clone()))).abort_handle());
        tokio::task::yield_now().await;
    }
}

async fn visit(mut stream: TcpStream, shown: Arc<Shown>) -> io::Result<()> {
    let mut input = Vec::new();
    let (answer, wants_body) = loop {
        input.reserve(2 << 10);
        if stream.read_buf(&mut input).await? == 0 {
            return Ok(());
        }
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let answer = match (request.parse(&input), request.method, request.path) {
            (Ok(httparse::Status::Complete(_)), Some("GET" | "HEAD"), Some(target)) => {
                routes::get(&shown, target)
            }
            (Ok(httparse::Status::Complete(_)), ..) => {
                Answer::text("405 Method Not Allowed", "all here is read-only")
            }
            (Ok(_), ..) if input.len() < LARGEST_REQUEST_BYTES => continue,
            (Ok(_) | Err(httparse::Error::TooManyHeaders), ..) => {
                Answer::text("431 Request Header Fields Too Large", "the request is too long")
            }
            (Err(why), ..) => Answer::text("400 Bad Request", format!("this port speaks plain HTTP: {why}")),
        };
        break (answer, request.method != Some("HEAD"));
    };
    let Answer { status, content_type, policy, body } = answer;
    let (length, body) = (body.len(), if wants_body { &body } else { "" });
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\n\
         Content-Security-Policy: default-src 'none'; base-uri 'none'{policy}\r\n\
         X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nAllow: GET, HEAD\r\n\
         Connection: close\r\n\r\n{body}"
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with input unread would reset the connection, and could take the answer with it.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.map(drop)
}
