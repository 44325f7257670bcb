//! The engine's view of a client: a statement's output goes out through here, and COPY's input comes in.

use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::{Either, select};
use quire_engine::types::{Format, Value};
use quire_engine::{
    Client, ColumnDescription, CommandTag, Error, Notice, Overseer, Result, SqlState, Waiter,
};

use super::reply::{BinaryColumns, Replies, Signal};
use super::request::{HEADER_BYTES, Request};
use super::socket::Socket;
use super::violation;

/// Replies are sent without being asked for once there are this many bytes of them.
const FULL_BYTES: usize = 64 << 10;

/// The way to a client, and what is waiting to take it.
pub struct Link {
    pub socket: Rc<Socket>,
    pub replies: Replies,
    pub overseer: Overseer,
    /// The client is gone or has broken the protocol, so the error that said so ends the connection.
    pub is_broken: bool,
}

impl Link {
    pub fn flush(&mut self, waiter: &dyn Waiter) -> Result<()> {
        let sent = waiter.block_on(self.socket.send(self.replies.bytes()));
        self.replies.consume(self.replies.bytes().len());
        sent.inspect_err(|_| self.is_broken = true)
    }

    pub fn flush_if_full(&mut self, waiter: &dyn Waiter) -> Result<()> {
        if self.replies.bytes().len() < FULL_BYTES { Ok(()) } else { self.flush(waiter) }
    }

    /// The same in the middle of a statement, which fails if it must not wait any longer. The rest is then kept.
    fn flush_overseen(&mut self, waiter: &dyn Waiter) -> Result<()> {
        let mut unsent = self.replies.bytes();
        if unsent.len() < FULL_BYTES {
            return Ok(());
        }
        let outcome = match waiter
            .block_on(select(pin!(self.socket.send_some(&mut unsent)), pin!(self.overseer.objection())))
        {
            Either::Left((sent, _)) => sent.inspect_err(|_| self.is_broken = true),
            Either::Right((objection, _)) => Err(objection),
        };
        self.replies.consume(self.replies.bytes().len() - unsent.len());
        outcome
    }
}

/// Receives the results of one Query or Execute message.
pub struct Results<'a> {
    pub waiter: &'a dyn Waiter,
    pub link: &'a mut Link,
    pub binary: &'a BinaryColumns,
}

impl Results<'_> {
    /// The outer error is the connection's, and the inner one only the statement's.
    fn receive_copy_data(&self) -> Result<Result<Option<Bytes>>> {
        loop {
            let Some(message) = self.link.socket.take_message()? else {
                self.waiter.block_on(self.link.socket.message_ready());
                continue;
            };
            match Request::decode(&message)? {
                Request::CopyData => return Ok(Ok(Some(message.slice(HEADER_BYTES..)))),
                Request::CopyDone => return Ok(Ok(None)),
                Request::CopyFail(reason) => {
                    let message = format!("COPY from stdin failed: {}", String::from_utf8_lossy(reason));
                    return Ok(Err(Error::new(SqlState::QUERY_CANCELED, message)));
                }
                // Drivers send these after every Execute, before they can know that it was a COPY.
                Request::Flush | Request::Sync => {}
                _ => {
                    let kind = message[0];
                    return Err(violation(format!(
                        "unexpected message type 0x{kind:02X} during COPY from stdin"
                    )));
                }
            }
        }
    }
}

impl Client for Results<'_> {
    fn columns(&mut self, columns: &[ColumnDescription]) -> Result<()> {
        self.link.replies.row_description(columns, self.binary)
    }

    fn row(&mut self, values: &[Value], format: &Format) -> Result<()> {
        self.link.replies.data_row(values, self.binary, format)?;
        self.link.flush_overseen(self.waiter)
    }

    fn complete(&mut self, tag: &CommandTag) -> Result<()> {
        self.link.replies.command_complete(tag);
        self.link.flush_if_full(self.waiter)
    }

    fn empty(&mut self) -> Result<()> {
        self.link.replies.signal(Signal::EmptyQuery);
        Ok(())
    }

    fn notice(&mut self, notice: &Notice) -> Result<()> {
        self.link.replies.notice(notice);
        self.link.flush_if_full(self.waiter)
    }

    fn copy_in_start(&mut self, binary: bool, column_count: usize) -> Result<()> {
        self.link.replies.copy_in_response(binary, column_count)?;
        self.link.flush(self.waiter)
    }

    fn copy_in_data(&mut self) -> Result<Option<Bytes>> {
        self.receive_copy_data().inspect_err(|_| self.link.is_broken = true)?
    }

    fn copy_out_start(&mut self, binary: bool, column_count: usize) -> Result<()> {
        self.link.replies.copy_out_response(binary, column_count)
    }

    fn copy_out_data(&mut self, data: &[u8]) -> Result<()> {
        self.link.replies.copy_data(data)?;
        self.link.flush_overseen(self.waiter)
    }

    fn flush(&mut self) -> Result<()> {
        self.link.flush(self.waiter)
    }

    fn copy_out_end(&mut self) -> Result<()> {
        self.link.replies.signal(Signal::CopyDone);
        Ok(())
    }
}
