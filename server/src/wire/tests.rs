//! What only a stream and a clock of our own can show. The protocol itself is tested on a real node.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use quire_storage::Store;
use quire_storage::env::MemoryDisk;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::time::Instant;

use super::*;

fn frontend() -> Frontend {
    Frontend::new(Engine::embedded(Store::in_memory()), Env::simulated(MemoryDisk::default(), 0, 0))
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_is_dropped_in_time() {
    let (mut client, server) = duplex(64);
    let started = Instant::now();
    frontend().serve(server).await;
    assert_eq!(started.elapsed().as_secs(), STARTUP_LIMIT.as_secs());
    assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
}

/// What the server sends to a client from `address` that logs in as `user`, and gives a wrong proof if it is asked.
async fn welcome(frontend: &Frontend, address: &str, user: &str) -> String {
    let framed = |body: &[u8]| [&(body.len() as u32 + 4).to_be_bytes(), body].concat();
    let ((mut client, server), mut heard) = (duplex(4096), Vec::new());
    let talk = async {
        client
            .write_all(&framed(format!("\0\x03\0\0user\0{user}\0database\0postgres\0\0").as_bytes()))
            .await?;
        client.read_buf(&mut heard).await?;
        if heard.ends_with(b"SCRAM-SHA-256\0\0") {
            client.write_all(&[b"p", &*framed(b"SCRAM-SHA-256\0\0\0\0\x09n,,n=,r=a")].concat()).await?;
            let mut challenge = Vec::new();
            client.read_buf(&mut challenge).await?;
            let nonce = str::from_utf8(&challenge[9..]).unwrap().split(',').next().unwrap();
            let proof = format!("c=biws,{nonce},p={}=", "A".repeat(43));
            client.write_all(&[b"p", &*framed(proof.as_bytes())].concat()).await?;
        }
        client.shutdown().await?;
        client.read_to_end(&mut heard).await
    };
    tokio::join!(frontend.serve_from(server, address.parse().ok()), talk).1.unwrap();
    String::from_utf8_lossy(&heard).into_owned()
}

#[tokio::test]
async fn only_loopback_lets_in_a_role_without_a_password_or_tells_that_one_is_unknown() {
    let frontend = frontend();
    for (address, user, expected) in [
        ("127.0.0.1:9", "postgres", "server_version"),
        ("[::ffff:127.0.0.2]:9", "postgres", "server_version"),
        ("[::1]:9", "nobody", "C28000"),
        ("192.0.2.1:9", "postgres", "C28P01"),
        ("192.0.2.1:9", "nobody", "C28P01"),
    ] {
        let heard = welcome(&frontend, address, user).await;
        assert!(heard.contains(expected), "{user} from {address}: {heard:?}");
    }
}

struct WriteCounter(Rc<Cell<usize>>);

impl AsyncWrite for WriteCounter {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.set(self.0.get() + 1);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[tokio::test]
async fn each_round_trip_is_one_write_however_its_messages_arrive() {
    let messages: [&[u8]; 8] = [
        b"\0\0\0\x17\0\x03\0\0user\0postgres\0\0",
        b"Q\0\0\0\x16SELECT 1;SELECT 2\0",
        b"P\0\0\0\x10\0SELECT 1\0\0\0",
        b"B\0\0\0\x0c\0\0\0\0\0\0\0\0",
        b"D\0\0\0\x06P\0",
        b"E\0\0\0\x09\0\0\0\0\0",
        b"S\0\0\0\x04",
        b"X\0\0\0\x04",
    ];
    for pipe_bytes in [1, 1000] {
        let (mut client, server) = duplex(pipe_bytes);
        let (frontend, writes, bytes) = (frontend(), Rc::new(Cell::new(0)), messages.concat());
        let stream = tokio::io::join(server, WriteCounter(writes.clone()));
        tokio::join!(frontend.serve(stream), client.write_all(&bytes)).1.unwrap();
        assert_eq!(writes.get(), 3);
    }
}
