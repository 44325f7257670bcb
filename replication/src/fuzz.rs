//! Fuzzes what a node does with a peer's bytes: the frame, each kind of message, and the change sets inside them.
//!
//! An input that decodes joins the corpus from which later ones are bred, so they reach ever deeper into a type.
//! The run is seeded, and `QUIRE_FUZZ_ROUNDS` sets its length.

use std::any::type_name;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use openraft::raft::AppendEntriesResponse;
use quire_storage::{ChangeSet, Result, Writes};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::message::{Batch, Feedback, Request};
use crate::transport::{Hello, Wire};
use crate::{detector, election, gossip, history, quorum, roster};

const CORPUS_SIZE: usize = 200;

fn mutate(bytes: &mut Vec<u8>, random: &mut Rng) {
    for _ in 0..random.usize(1..4) {
        let (at, length) = (random.usize(..=bytes.len()), random.usize(..12));
        let end = bytes.len().min(at + 1);
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.splice(at..at, vec![0xff; length])),
            2 => drop(bytes.splice(at..end, [random.u8(..)])),
            3 | 4 => drop(bytes.splice(at..at, (0..length).map(|_| random.u8(..3)))),
            _ => drop(bytes.splice(at..end, [random.u8(..16)])),
        }
    }
    // Zeros complete almost any message, and what is left over is ignored.
    bytes.resize(bytes.len() + if random.u8(..4) == 0 { random.usize(..64) } else { 0 }, 0);
}

/// `decode` gives back the encoding of what it has read, which must then decode to itself.
fn fuzz(name: &str, decode: impl Fn(&[u8], &mut Rng) -> Option<Vec<u8>>) {
    let rounds = std::env::var("QUIRE_FUZZ_ROUNDS").map_or(3_000, |rounds| rounds.parse().unwrap());
    let (random, mut corpus, mut accepted) = (&mut Rng::with_seed(1), vec![Vec::new()], 0);
    for _ in 0..rounds {
        let mut input = corpus[random.usize(..corpus.len())].clone();
        mutate(&mut input, random);
        let Some(encoded) = decode(&input, random) else { continue };
        assert_eq!(decode(&encoded, random).as_ref(), Some(&encoded), "{name} of {input:?}");
        accepted += 1;
        if corpus.len() == CORPUS_SIZE {
            corpus.swap_remove(random.usize(..CORPUS_SIZE));
        }
        corpus.push(encoded);
    }
    assert!((5..95).contains(&(accepted * 100 / rounds)), "{name}: {accepted} of {rounds} were accepted");
}

fn fuzz_message<T: Serialize + DeserializeOwned>() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let receive = |frame: Vec<u8>| {
        let mut wire = Wire::new(Box::new(std::io::Cursor::new(frame)));
        wire.reader.trust();
        runtime.block_on(async { wire.reader.receive::<T>(Duration::from_secs(60)).await }).ok()
    };
    fuzz(type_name::<T>(), |body, random| {
        let frame = [&(body.len() as u32).to_le_bytes(), &crc32c::crc32c(body).to_le_bytes(), body].concat();
        let mut flipped = frame.clone();
        flipped[random.usize(..frame.len())] ^= 1 << random.u8(..8);
        assert!(
            receive(flipped).is_none() && receive(frame[..random.usize(..frame.len())].to_vec()).is_none()
        );
        receive(frame).map(|message| postcard::to_stdvec(&message).unwrap())
    });
}

#[test]
fn requests() {
    fuzz_message::<Hello>();
    fuzz_message::<Request>();
    fuzz_message::<roster::Command>();
    fuzz_message::<roster::Roster>();
}

#[test]
fn answers() {
    fuzz_message::<Result<detector::Status>>();
    fuzz_message::<Result<election::Report>>();
    fuzz_message::<Result<AppendEntriesResponse<u32>>>();
    fuzz_message::<Result<history::Page>>();
}

#[test]
fn links() {
    fuzz_message::<Batch>();
    fuzz_message::<Feedback>();
    fuzz_message::<quorum::message::Batch>();
    fuzz_message::<quorum::message::Ballot>();
    fuzz_message::<Result<gossip::feed::Packet>>();
}

#[test]
fn change_sets() {
    fuzz("a change set", |input, _| {
        let change = ChangeSet::decode(&Bytes::copy_from_slice(input)).ok()?;
        let (mut encoded, again) =
            (Vec::new(), Writes::decode(Bytes::clone(change.writes.encoded())).unwrap());
        assert!(again.operations().eq(change.writes.operations()));
        assert_eq!(change.seen().get(&change.stream.origin), Some(&(change.position - 1)));
        change.encode(&mut encoded);
        Some(encoded)
    });
}
