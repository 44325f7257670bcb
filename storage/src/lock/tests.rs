use std::task::{Context, Poll, Waker};

use futures::FutureExt;
use futures::future::BoxFuture;

use super::holders::COALESCE_AFTER;
use super::*;
use crate::{Key, SpaceId, Span};

const SPACE: SpaceId = SpaceId(1 << 20);

struct Request<'a>(BoxFuture<'a, Result<()>>);

impl Request<'_> {
    fn poll(&mut self) -> Poll<Result<()>> {
        self.0.poll_unpin(&mut Context::from_waker(Waker::noop()))
    }
}

const GRANTED: Poll<Result<()>> = Poll::Ready(Ok(()));

fn ask(table: &LockTable, owner: u64, step: u64, resource: Resource, mode: LockMode) -> Request<'_> {
    let asker = Asker::plain(LockOwner(owner), LockStep(step));
    Request(
        async move { table.lock(asker, &[Lock { resource, mode }], true, |_| true).await.map(drop) }.boxed(),
    )
}

fn request(table: &LockTable, owner: u64, step: u64, key: u8, mode: LockMode) -> Request<'_> {
    ask(table, owner, step, Resource::Key(SPACE, Key::from_slice(&[key])), mode)
}

fn range(start: u8, end: u8) -> Resource {
    Resource::keys(SPACE, Span { start: Key::from_slice(&[start]), end: Some(Key::from_slice(&[end])) })
}

fn hold(table: &LockTable, owner: u64, key: u8, mode: LockMode) {
    assert_eq!(request(table, owner, 0, key, mode).poll(), GRANTED);
}

fn wait(table: &LockTable, owner: u64, key: u8, mode: LockMode) -> Request<'_> {
    let mut request = request(table, owner, 0, key, mode);
    assert_eq!(request.poll(), Poll::Pending);
    request
}

fn free(table: &LockTable, owner: u64) {
    table.unlock(LockOwner(owner), LockStep::FIRST);
}

#[test]
fn waiters_are_served_in_order_and_nothing_is_left_behind() {
    let table = LockTable::default();
    hold(&table, 1, 0, LockMode::SHARE_ROW);
    let mut writer = wait(&table, 2, 0, LockMode::UPDATE);
    let mut late_reader = wait(&table, 3, 0, LockMode::SHARE_ROW);
    free(&table, 1);
    assert_eq!((writer.poll(), late_reader.poll()), (GRANTED, Poll::Pending));
    free(&table, 2);
    assert_eq!(late_reader.poll(), GRANTED);
    free(&table, 3);
    assert!(table.queues.lock().is_empty());
}

#[test]
fn a_holder_upgrades_ahead_of_those_who_wait_for_it() {
    let table = LockTable::default();
    hold(&table, 1, 0, LockMode::SHARE_ROW);
    let _writer = wait(&table, 2, 0, LockMode::UPDATE);
    hold(&table, 1, 0, LockMode::UPDATE);
}

#[test]
fn a_cycle_has_one_victim() {
    let table = LockTable::default();
    (1..=3).for_each(|owner| hold(&table, owner, owner as u8, LockMode::UPDATE));
    let (mut first, mut second) =
        (wait(&table, 1, 2, LockMode::UPDATE), wait(&table, 2, 3, LockMode::UPDATE));
    let Poll::Ready(Err(Error::Deadlock(cycle))) = request(&table, 3, 0, 1, LockMode::UPDATE).poll() else {
        panic!("the cycle was not found");
    };
    assert_eq!(cycle.lines().count(), 3);
    free(&table, 3);
    assert_eq!((first.poll(), second.poll()), (Poll::Pending, GRANTED));
    free(&table, 2);
    assert_eq!(first.poll(), GRANTED);
}

#[test]
fn a_cycle_through_the_order_of_a_queue_has_no_victim() {
    let table = LockTable::default();
    hold(&table, 1, 0, LockMode::SHARE_ROW);
    hold(&table, 3, 1, LockMode::UPDATE);
    let _writer = wait(&table, 2, 0, LockMode::UPDATE);
    let mut reader = wait(&table, 3, 0, LockMode::SHARE_ROW);
    let _closing = wait(&table, 1, 1, LockMode::UPDATE);
    assert_eq!(reader.poll(), GRANTED);
}

#[test]
fn an_abandoned_wait_blocks_nobody() {
    let table = LockTable::default();
    hold(&table, 1, 0, LockMode::SHARE_ROW);
    let writer = wait(&table, 2, 0, LockMode::UPDATE);
    let mut reader = wait(&table, 3, 0, LockMode::SHARE_ROW);
    drop(writer);
    assert_eq!(reader.poll(), GRANTED);
}

#[test]
fn going_back_a_step_keeps_the_earlier_weaker_lock() {
    let table = LockTable::default();
    hold(&table, 1, 0, LockMode::KEY_SHARE);
    assert_eq!(request(&table, 1, 1, 0, LockMode::UPDATE).poll(), GRANTED);
    let mut updater = wait(&table, 2, 0, LockMode::NO_KEY_UPDATE);
    table.unlock(LockOwner(1), LockStep(1));
    assert_eq!(updater.poll(), GRANTED);
    free(&table, 2);
    let _deleter = wait(&table, 3, 0, LockMode::UPDATE);
}

#[test]
fn a_range_conflicts_with_the_keys_and_ranges_in_it_and_keeps_its_turn() {
    let table = LockTable::default();
    hold(&table, 1, 4, LockMode::UPDATE);
    let mut reader = ask(&table, 2, 1, range(3, 6), LockMode::SHARE_ROW);
    assert_eq!(reader.poll(), Poll::Pending);
    let mut inside = wait(&table, 3, 5, LockMode::UPDATE);
    hold(&table, 4, 6, LockMode::UPDATE);
    free(&table, 1);
    assert_eq!((reader.poll(), inside.poll()), (GRANTED, Poll::Pending));
    let mut overlapping = ask(&table, 5, 1, range(0, 4), LockMode::UPDATE);
    assert_eq!(overlapping.poll(), Poll::Pending);
    table.unlock(LockOwner(2), LockStep(1));
    assert_eq!((inside.poll(), overlapping.poll()), (GRANTED, GRANTED));
    (2..=5).for_each(|owner| free(&table, owner));
    assert!(table.queues.lock().is_empty());
}

#[test]
fn a_cycle_of_order_has_no_victim_even_if_a_bystander_blocks_the_overtaker() {
    let table = LockTable::default();
    hold(&table, 1, 0, LockMode::KEY_SHARE);
    hold(&table, 4, 0, LockMode::NO_KEY_UPDATE);
    hold(&table, 3, 1, LockMode::UPDATE);
    let mut deleter = wait(&table, 2, 0, LockMode::UPDATE);
    let mut reader = wait(&table, 3, 0, LockMode::SHARE_ROW);
    let mut closing = wait(&table, 1, 1, LockMode::UPDATE);
    for (owner, next) in [(4, &mut reader), (3, &mut closing), (1, &mut deleter)] {
        assert_eq!(next.poll(), Poll::Pending);
        free(&table, owner);
        assert_eq!(next.poll(), GRANTED);
    }
}

#[test]
fn very_many_locks_become_ranges_around_those_of_others() {
    let table = LockTable::default();
    let key = |number: usize| Resource::Key(SPACE, Key::from_slice(&number.to_be_bytes()));
    let take = |owner, number| ask(&table, owner, 1, key(number), LockMode::UPDATE).poll();
    assert_eq!(take(2, 1001), GRANTED);
    (0..COALESCE_AFTER).for_each(|number| assert_eq!(take(1, 2 * number), GRANTED));
    assert_eq!(table.locks_of(LockOwner(1)).len(), 2);
    assert_eq!([take(3, 1000), take(3, 1002)], [Poll::Pending, Poll::Pending]);
    free(&table, 2);
    assert_eq!([take(3, 1001), take(3, 2 * COALESCE_AFTER)], [GRANTED, GRANTED]);
    [1, 3].into_iter().for_each(|owner| free(&table, owner));
    assert!(table.queues.lock().is_empty());
}
