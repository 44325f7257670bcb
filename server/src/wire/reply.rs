//! The messages that the server sends, encoded straight into one buffer.
//!
//! The buffer always ends with a whole message: one that cannot be finished is taken back out.

use std::io::Write;

use bytes::BufMut;
use quire_engine::types::{Format, Type, Value, binary};
use quire_engine::{ColumnDescription, CommandTag, Error, Notice, Report, Result, SqlState, Status};

use super::registry::Key;

/// Capacity beyond this is given back once the buffer has been sent.
const RETAINED_BYTES: usize = 256 << 10;

/// The messages that have no body, by their type bytes.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Signal {
    ParseComplete = b'1',
    BindComplete = b'2',
    CloseComplete = b'3',
    NoData = b'n',
    PortalSuspended = b's',
    EmptyQuery = b'I',
    CopyDone = b'c',
}

/// The steps of logging in, by their codes.
#[derive(Clone, Copy)]
pub enum Authentication {
    Ok = 0,
    Sasl = 10,
    SaslContinue = 11,
    SaslFinal = 12,
}

/// For each column of a result, its type if it is sent in binary. Columns past the end are sent as text.
pub type BinaryColumns = [Option<Type>];

#[derive(Default)]
pub struct Replies(Vec<u8>);

impl Replies {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Drops the bytes that have been sent.
    pub fn consume(&mut self, length: usize) {
        self.0.drain(..length);
        self.0.shrink_to(RETAINED_BYTES);
    }

    pub fn signal(&mut self, signal: Signal) {
        self.0.extend([signal as u8, 0, 0, 0, 4]);
    }

    pub fn negotiate_protocol_version(&mut self, version: i32, unknown_extensions: &[&str]) {
        self.message(b'v', |body| {
            body.put_i32(version);
            body.put_i32(unknown_extensions.len() as i32);
            unknown_extensions.iter().for_each(|name| put_string(body, name));
        });
    }

    pub fn authentication(&mut self, step: Authentication, data: &[u8]) {
        self.message(b'R', |body| {
            body.put_i32(step as i32);
            body.put_slice(data);
        });
    }

    pub fn backend_key_data(&mut self, key: Key) {
        self.message(b'K', |body| {
            body.put_i32(key.process_id);
            body.put_i32(key.secret);
        });
    }

    pub fn parameter_status(&mut self, name: &str, value: &str) {
        self.message(b'S', |body| {
            put_string(body, name);
            put_string(body, value);
        });
    }

    pub fn ready_for_query(&mut self, status: Status) {
        let status = match status {
            Status::Idle => b'I',
            Status::InTransaction => b'T',
            Status::Failed => b'E',
        };
        self.0.extend([b'Z', 0, 0, 0, 5, status]);
    }

    pub fn parameter_description(&mut self, types: &[Type]) -> Result<()> {
        let count = counted(types.len(), "parameters")?;
        self.message(b't', |body| {
            body.put_u16(count);
            types.iter().for_each(|parameter| body.put_u32(parameter.oid()));
        });
        Ok(())
    }

    pub fn row_description(&mut self, columns: &[ColumnDescription], binary: &BinaryColumns) -> Result<()> {
        let count = counted(columns.len(), "columns")?;
        self.message(b'T', |body| {
            body.put_u16(count);
            for (index, ColumnDescription { name, data_type }) in columns.iter().enumerate() {
                put_string(body, name);
                // Zeros for the table and the column that it comes from.
                body.put_bytes(0, 6);
                body.put_u32(data_type.base.oid());
                body.put_i16(data_type.base.size_bytes());
                body.put_i32(data_type.typmod.0);
                body.put_i16(matches!(binary.get(index), Some(Some(_))).into());
            }
        });
        Ok(())
    }

    pub fn data_row(&mut self, values: &[Value], binary: &BinaryColumns, format: &Format) -> Result<()> {
        let start = self.0.len();
        self.put_row(values, binary, format).inspect_err(|_| self.0.truncate(start))
    }

    fn put_row(&mut self, values: &[Value], binary: &BinaryColumns, format: &Format) -> Result<()> {
        let buffer = &mut self.0;
        buffer.push(b'D');
        let row_start = reserve_length(buffer);
        buffer.extend(counted(values.len(), "columns")?.to_be_bytes());
        for (index, value) in values.iter().enumerate() {
            if value.is_null() {
                buffer.extend((-1_i32).to_be_bytes());
                continue;
            }
            let start = reserve_length(buffer);
            match binary.get(index) {
                Some(Some(column_type)) => binary::write(*column_type, value, buffer)?,
                _ => value.write_text(format, buffer),
            }
            check_length(buffer.len() - row_start)?;
            set_length(buffer, start, start + 4);
        }
        set_length(buffer, row_start, row_start);
        Ok(())
    }

    pub fn command_complete(&mut self, tag: &CommandTag) {
        self.message(b'C', |body| write!(body, "{tag}\0").expect("writing to memory cannot fail"));
    }

    pub fn copy_in_response(&mut self, binary: bool, column_count: usize) -> Result<()> {
        self.copy_response(b'G', binary, column_count)
    }

    pub fn copy_out_response(&mut self, binary: bool, column_count: usize) -> Result<()> {
        self.copy_response(b'H', binary, column_count)
    }

    fn copy_response(&mut self, kind: u8, binary: bool, column_count: usize) -> Result<()> {
        let count = counted(column_count, "columns")?;
        self.message(kind, |body| {
            body.put_u8(binary.into());
            body.put_u16(count);
            (0..count).for_each(|_| body.put_i16(binary.into()));
        });
        Ok(())
    }

    pub fn copy_data(&mut self, data: &[u8]) -> Result<()> {
        check_length(data.len() + 4)?;
        self.message(b'd', |body| body.extend_from_slice(data));
        Ok(())
    }

    pub fn notice(&mut self, notice: &Notice) {
        self.report(b'N', notice.severity.name(), notice);
    }

    pub fn error(&mut self, error: &Error) {
        self.report(b'E', "ERROR", error);
    }

    /// An error after which the connection closes.
    pub fn fatal(&mut self, error: &Error) {
        self.report(b'E', "FATAL", error);
    }

    fn report(&mut self, kind: u8, severity: &str, report: &Report) {
        /// A message may quote values, which can be of any size, and all the fields must fit one length word.
        const MAX_FIELD_BYTES: usize = 16 << 20;

        let Report {
            state,
            message,
            detail,
            hint,
            position,
            context,
            schema,
            table,
            column,
            constraint,
            routine,
        } = report;
        let position = position.map(|position| position.to_string());
        let fields = [
            (b'S', Some(severity)),
            (b'V', Some(severity)),
            (b'C', Some(state.code())),
            (b'M', Some(message.as_str())),
            (b'D', detail.as_deref()),
            (b'H', hint.as_deref()),
            (b'P', position.as_deref()),
            (b'W', context.as_deref()),
            (b's', schema.as_deref()),
            (b't', table.as_deref()),
            (b'c', column.as_deref()),
            (b'n', constraint.as_deref()),
            (b'R', *routine),
        ];
        self.message(kind, |body| {
            for (code, field) in fields {
                if let Some(field) = field {
                    body.push(code);
                    // A zero byte, quoted from bad input, would end the field early and garble the rest.
                    put_string(
                        body,
                        &field[..field.floor_char_boundary(MAX_FIELD_BYTES)].replace('\0', "\\0"),
                    );
                }
            }
            body.push(0);
        });
    }

    fn message(&mut self, kind: u8, put_body: impl FnOnce(&mut Vec<u8>)) {
        self.0.push(kind);
        let start = reserve_length(&mut self.0);
        put_body(&mut self.0);
        set_length(&mut self.0, start, start);
    }
}

fn put_string(buffer: &mut Vec<u8>, string: &str) {
    buffer.extend_from_slice(string.as_bytes());
    buffer.push(0);
}

fn reserve_length(buffer: &mut Vec<u8>) -> usize {
    buffer.extend([0; 4]);
    buffer.len() - 4
}

/// Fills in the length word at `place` with the number of bytes from `start` on.
fn set_length(buffer: &mut [u8], place: usize, start: usize) {
    let length = (buffer.len() - start) as u32;
    buffer[place..place + 4].copy_from_slice(&length.to_be_bytes());
}

fn check_length(length: usize) -> Result<()> {
    match i32::try_from(length) {
        Ok(_) => Ok(()),
        Err(_) => Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "a row of more than 2 GB cannot be sent")),
    }
}

fn counted(count: usize, what: &str) -> Result<u16> {
    let too_many =
        |_| Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, format!("{count} {what} are too many to send"));
    count.try_into().map_err(too_many)
}
