//! The socket and the clock around a [`Connection`].

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep_until, timeout};

use super::{ConnectOptions, Connection, Error, Incoming, Will};
use crate::net::{self, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Transport {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    buffer: Vec<u8>,
    /// TLS may still hold bytes that we have written.
    needs_flush: bool,
}

impl Transport {
    /// Connects and waits for CONNACK. Adds one to `connects` if it gets as far as CONNECT.
    pub(super) async fn open(
        options: &ConnectOptions,
        client_id: &str,
        will: Option<&Will>,
        connects: &mut u64,
    ) -> Result<(Self, Connection), Error> {
        let opening = async {
            let tcp = net::connect(&options.address).await?;
            let (reader, writer) = tokio::io::split::<Box<dyn Stream>>(match &options.tls {
                Some(tls) => Box::new(tls.secure(tcp, CONNECT_TIMEOUT / 2).await?),
                None => Box::new(tcp),
            });
            let mut transport = Self { reader, writer, buffer: vec![0; 16 << 10], needs_flush: false };
            let mut connection = Connection::new(options, client_id, will, Instant::now())?;
            *connects += 1;
            while !connection.poll_connack(Instant::now())? {
                transport.exchange(&mut connection, Instant::now()).await.map_err(|error| match error {
                    Error::Io(error) if net::tls::explain(&error).is_some() => Error::Io(error),
                    Error::Closed | Error::Io(_) => Error::NoConnAck { has_tls: options.tls.is_some() },
                    error => error,
                })?;
            }
            Ok((transport, connection))
        };
        timeout(CONNECT_TIMEOUT, opening).await.unwrap_or(Err(Error::Timeout(CONNECT_TIMEOUT)))
    }

    /// Writes and reads until the connection has something to report. Cancel safe.
    pub async fn next(&mut self, connection: &mut Connection) -> Result<Incoming, Error> {
        loop {
            let now = Instant::now();
            match connection.poll_incoming(now)? {
                Some(incoming) => return Ok(incoming),
                None => self.exchange(connection, now).await?,
            }
        }
    }

    /// Sends DISCONNECT, and waits until the broker has read everything.
    pub async fn close(mut self, mut connection: Connection, wants_will: bool) -> Result<(), Error> {
        while !connection.disconnect(wants_will) {
            self.next(&mut connection).await?;
        }
        self.writer.write_all(connection.poll_transmit()).await?;
        self.writer.shutdown().await?;
        // Closing with unread bytes would reset the connection, and the broker might drop our last packets.
        tokio::io::copy(&mut self.reader, &mut tokio::io::sink()).await?;
        Ok(())
    }

    /// Waits for one read, one write or the connection's next timeout.
    ///
    /// Reading never pauses: the PUBACKs and the PINGRESP that let us write on may be behind a flood of commands.
    async fn exchange(&mut self, connection: &mut Connection, now: Instant) -> Result<(), Error> {
        let deadline = connection.poll_timeout(now)?;
        let bytes = connection.poll_transmit();
        let write = async {
            if bytes.is_empty() { self.writer.flush().await.map(|()| 0) } else { self.writer.write(bytes).await }
        };
        tokio::select! {
            read = self.reader.read(&mut self.buffer) => match read? {
                0 => return Err(Error::Closed),
                length => connection.receive(&self.buffer[..length]),
            },
            written = write, if !bytes.is_empty() || self.needs_flush => {
                let written = written?;
                connection.transmitted(written);
                self.needs_flush = written > 0;
            }
            () = sleep_until(deadline) => {}
        }
        Ok(())
    }
}
