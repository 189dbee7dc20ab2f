//! One connection's bytes as requests and responses (Part 6, 6.7 and 7.1). It has no socket and no clock.

mod decoding;
#[cfg(test)]
mod tests;
mod token;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use opcua::core::comms::chunker::Chunker;
use opcua::core::comms::message_chunk::{MessageChunk, MessageIsFinalType};
use opcua::core::comms::sequence_number::SequenceNumberHandle;
use opcua::core::comms::tcp_types::{AcknowledgeMessage, ErrorMessage, HelloMessage, MIN_CHUNK_SIZE};
use opcua::core::{Message, RequestMessage, ResponseMessage};
use opcua::types::{
    DecodingOptions, Error, ServiceFault, SimpleBinaryDecodable, SimpleBinaryEncodable, StatusCode, UAString,
};
use tokio::time::Instant;

pub use self::token::Security;
use self::token::{Token, Tokens};
use super::certificates::KeyPair;
use super::limits;
use crate::model::Moment;

/// A frame's type and size.
const HEADER_BYTES: usize = 8;
/// More than the headers, the padding and the signature of a message's chunk.
const CHUNK_OVERHEAD: usize = 128;
const MAX_URL_BYTES: usize = 4096;
/// A sequence number wraps around within this distance of the ends of its range.
const WRAP_MARGIN: u32 = 1024;

pub struct Request {
    pub id: u32,
    pub message: RequestMessage,
    /// Its size as it was sent.
    pub bytes: usize,
}

/// What the services need to know of an open channel. None of it ever changes.
pub struct ChannelInfo {
    pub id: u32,
    pub address: SocketAddr,
    pub security: Security,
    /// The URL in the client's Hello.
    pub url: UAString,
    pub max_response_bytes: usize,
}

/// The caller puts the client's bytes into [`Self::input`], calls [`Self::poll_request`] until that gives `None`, and
/// writes [`Self::poll_transmit`]. Any error is final: the caller then uses [`Self::close`].
pub struct Channel {
    id: u32,
    address: SocketAddr,
    key_pair: Option<Arc<KeyPair>>,
    hello: Option<HelloMessage>,
    open: Option<(Arc<ChannelInfo>, Tokens)>,
    handshake_deadline: Instant,
    max_request_bytes: usize,
    pub input: BytesMut,
    output: BytesMut,
    /// The id and the body of a request whose last chunk is still to come.
    partial: Option<(u32, Vec<u8>)>,
    last_received: Option<u32>,
    next_sent: SequenceNumberHandle,
}

impl Channel {
    pub fn new(id: u32, address: SocketAddr, key_pair: Option<Arc<KeyPair>>, now: Instant) -> Self {
        Self {
            id,
            address,
            key_pair,
            hello: None,
            open: None,
            handshake_deadline: now + limits::HANDSHAKE_TIMEOUT,
            max_request_bytes: limits::MESSAGE_BYTES_BEFORE_LOGIN,
            input: BytesMut::new(),
            output: BytesMut::new(),
            partial: None,
            last_received: None,
            next_sent: SequenceNumberHandle::new(true),
        }
    }

    pub fn info(&self) -> Option<&Arc<ChannelInfo>> {
        self.open.as_ref().map(|(info, _)| info)
    }

    /// When the channel ends, unless the client opens or renews it first.
    pub fn deadline(&self) -> Instant {
        self.open.as_ref().map_or(self.handshake_deadline, |(_, tokens)| tokens.deadline())
    }

    /// The bytes of requests that are not given out yet.
    pub fn unread_bytes(&self) -> usize {
        self.input.len() + self.partial.as_ref().map_or(0, |(_, body)| body.len())
    }

    /// The next whole request. The transport's own messages are answered here.
    pub fn poll_request(&mut self, now: Moment) -> Result<Option<Request>, Error> {
        while let Some(frame) = self.take_frame()? {
            match (&frame[..4], self.hello.is_some()) {
                (b"HELF", false) => self.acknowledge(&frame, now.instant)?,
                (b"OPNF", true) => self.open(frame, now)?,
                (b"MSGF" | b"MSGC" | b"MSGA" | b"CLOF", true) => {
                    if let Some(request) = self.add_chunk(frame, now.instant)? {
                        return Ok(Some(request));
                    }
                }
                _ => return Err(Error::new(StatusCode::BadTcpMessageTypeInvalid, "this message is out of turn")),
            }
        }
        Ok(None)
    }

    fn take_frame(&mut self) -> Result<Option<Bytes>, Error> {
        let Some(&[a, b, c, _, size @ ..]) = self.input.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        let size = u32::from_le_bytes(size) as usize;
        if !matches!(&[a, b, c], b"HEL" | b"OPN" | b"MSG" | b"CLO") || size < HEADER_BYTES {
            return Err(Error::new(StatusCode::BadTcpMessageTypeInvalid, "this is not OPC UA over TCP"));
        }
        if size > limits::CHUNK_BYTES {
            return Err(Error::new(StatusCode::BadTcpMessageTooLarge, "a chunk is larger than was agreed"));
        }
        Ok((self.input.len() >= size).then(|| self.input.split_to(size).freeze()))
    }

    fn acknowledge(&mut self, mut frame: &[u8], now: Instant) -> Result<(), Error> {
        let mut hello = HelloMessage::decode(&mut frame, &DecodingOptions::default())?;
        if hello.endpoint_url.as_ref().len() > MAX_URL_BYTES {
            return Err(Error::new(StatusCode::BadTcpEndpointUrlInvalid, "the URL is too long"));
        }
        for size in [&mut hello.send_buffer_size, &mut hello.receive_buffer_size] {
            if (*size as usize) < MIN_CHUNK_SIZE {
                return Err(Error::new(StatusCode::BadTcpNotEnoughResources, "a buffer must hold 8192 bytes"));
            }
            *size = (*size).min(limits::CHUNK_BYTES as u32);
        }
        let max_chunks = limits::MESSAGE_BYTES.div_ceil(hello.send_buffer_size as usize - CHUNK_OVERHEAD);
        let (receive, send) = (hello.send_buffer_size, hello.receive_buffer_size);
        let ack = AcknowledgeMessage::new(0, receive, send, limits::MESSAGE_BYTES as u32, max_chunks as u32);
        self.output.extend_from_slice(&ack.encode_to_vec());
        self.hello = Some(hello);
        self.handshake_deadline = now + limits::HANDSHAKE_TIMEOUT;
        Ok(())
    }

    /// Issues or renews the security token.
    fn open(&mut self, frame: Bytes, now: Moment) -> Result<(), Error> {
        let renewed = self.open.as_ref().map(|(info, tokens)| (&info.security, tokens));
        let (token, issued) = Token::issue(frame, self.id, renewed, self.key_pair.as_deref(), now)?;
        self.check_sequence(issued.sequence.sequence_number)?;
        let chunks = self.chunks(&token, issued.sequence.request_id, &issued.response.into(), 0)?;
        token.protect(&chunks, &mut self.output)?;
        match (&mut self.open, &self.hello) {
            (Some((_, tokens)), _) => tokens.renew(token),
            (None, hello) => {
                let info = ChannelInfo {
                    id: self.id,
                    address: self.address,
                    security: issued.security,
                    url: hello.as_ref().map(|hello| hello.endpoint_url.clone()).unwrap_or_default(),
                    max_response_bytes: hello.as_ref().map_or(0, max_response_bytes),
                };
                self.open = Some((Arc::new(info), Tokens::new(token)));
            }
        }
        Ok(())
    }

    fn add_chunk(&mut self, frame: Bytes, now: Instant) -> Result<Option<Request>, Error> {
        let not_open = || Error::new(StatusCode::BadTcpSecureChannelUnknown, "the secure channel is not open");
        let is_close = frame.starts_with(b"CLO");
        let (chunk, body) = self.open.as_mut().ok_or_else(not_open)?.1.unprotect(frame, now)?;
        self.check_sequence(chunk.sequence_header.sequence_number)?;
        if is_close {
            return Err(Error::new(StatusCode::Good, "the client has closed the channel"));
        }
        let id = chunk.sequence_header.request_id;
        let (begun, mut message) = self.partial.take().unwrap_or((id, Vec::new()));
        if begun != id {
            return Err(Error::new(StatusCode::BadSequenceNumberInvalid, "the chunks of two requests are mixed"));
        }
        if message.len() + body.len() > self.max_request_bytes {
            return Err(Error::new(StatusCode::BadTcpMessageTooLarge, "the request is too large: send it in parts"));
        }
        message.extend_from_slice(&body);
        match chunk.message_header.is_final {
            MessageIsFinalType::Intermediate => self.partial = Some((id, message)),
            MessageIsFinalType::FinalError => {}
            MessageIsFinalType::Final => match decoding::request(&message) {
                Ok(decoded) => return Ok(Some(Request { id, message: decoded, bytes: message.len() })),
                Err(fault) => self.send(id, &ResponseMessage::ServiceFault(fault), now)?,
            },
        }
        Ok(None)
    }

    /// A chunk that is repeated or left out shows here, since the number is signed with it.
    fn check_sequence(&mut self, number: u32) -> Result<(), Error> {
        let follows =
            |last: u32| number == last.wrapping_add(1) || (last >= u32::MAX - WRAP_MARGIN && number < WRAP_MARGIN);
        if self.last_received.replace(number).is_none_or(follows) {
            return Ok(());
        }
        Err(Error::new(StatusCode::BadSecurityChecksFailed, "a chunk is out of sequence"))
    }

    /// A response that the client cannot take becomes a fault. After a login the client may send large requests.
    pub fn send(&mut self, request_id: u32, response: &ResponseMessage, now: Instant) -> Result<(), Error> {
        let Some((info, tokens)) = &self.open else { return Ok(()) };
        if matches!(response, ResponseMessage::ActivateSession(_)) {
            self.max_request_bytes = limits::MESSAGE_BYTES;
        }
        let max_bytes = info.max_response_bytes;
        let token = tokens.for_sending(now).clone();
        let chunks = self.chunks(&token, request_id, response, max_bytes).or_else(|error| {
            self.chunks(&token, request_id, &ServiceFault::new(response.request_handle(), error.status()).into(), 0)
        })?;
        token.protect(&chunks, &mut self.output)
    }

    fn chunks(
        &mut self,
        token: &Token,
        request_id: u32,
        response: &ResponseMessage,
        max_bytes: usize,
    ) -> Result<Vec<MessageChunk>, Error> {
        let chunk_bytes = self.hello.as_ref().map_or(MIN_CHUNK_SIZE, |hello| hello.receive_buffer_size as usize);
        let chunks =
            Chunker::encode(self.next_sent.clone(), request_id, max_bytes, chunk_bytes, token.keys(), response)?;
        self.next_sent.increment(chunks.len() as u32);
        Ok(chunks)
    }

    /// Queues the Error message that tells the client why the connection ends.
    pub fn close(&mut self, error: &Error) {
        if error.status().is_bad() {
            self.output.extend_from_slice(&ErrorMessage::new(error.status(), &error.to_string()).encode_to_vec());
        }
    }

    /// The bytes to write now. They stay here until they are reported as [`Self::transmitted`].
    pub fn poll_transmit(&self) -> &[u8] {
        &self.output
    }

    /// Both buffers at once, for a caller that reads and writes at the same time.
    pub fn buffers(&mut self) -> (&mut BytesMut, &[u8]) {
        (&mut self.input, &self.output)
    }

    pub fn transmitted(&mut self, length: usize) {
        self.output.advance(length);
        if self.output.is_empty() {
            // Frees what a large response took.
            self.output = BytesMut::new();
        }
    }
}

/// In a Hello, 0 means no limit.
fn max_response_bytes(hello: &HelloMessage) -> usize {
    let chunk_bytes = hello.receive_buffer_size as usize - CHUNK_OVERHEAD;
    let limits = [hello.max_message_size as usize, (hello.max_chunk_count as usize).saturating_mul(chunk_bytes)];
    limits.into_iter().filter(|&limit| limit > 0).fold(limits::MESSAGE_BYTES, usize::min)
}
