//! The client's end of a connection. The library does its cryptography.

use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use opcua::core::comms::chunker::Chunker;
use opcua::core::comms::message_chunk::{MessageChunk, MessageChunkType, MessageIsFinalType};
use opcua::core::comms::secure_channel::{Role, SecureChannel};
use opcua::core::comms::tcp_types::HelloMessage;
use opcua::core::{Message, RequestMessage, ResponseMessage};
use opcua::crypto::{CertificateStore, SecurityPolicy, random};
use opcua::types::{
    BinaryEncodable, ByteString, ContextOwned, MessageSecurityMode, NodeId, OpenSecureChannelRequest,
    SecurityTokenRequestType, SimpleBinaryEncodable, StatusCode,
};
use parking_lot::RwLock;

use super::{CLIENT_KEYS, SERVER_KEYS, TestServer};
use crate::outputs::opcua::certificates::KeyPair;
use crate::outputs::opcua::limits;
use crate::outputs::opcua::server::{Completion, Reply};
use crate::outputs::opcua::transport::Channel;

/// It fits the smallest buffer.
const BODY_BYTES: usize = 8000;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

/// What an OpenSecureChannel request asks for.
#[derive(Clone)]
pub struct Opening {
    pub policy: SecurityPolicy,
    pub mode: MessageSecurityMode,
    pub keys: Option<&'static KeyPair>,
    /// With `None`, a new one each time.
    pub nonce: Option<ByteString>,
    pub lifetime: Duration,
}

impl Opening {
    pub const PLAIN: Self = Self {
        policy: SecurityPolicy::None,
        mode: MessageSecurityMode::None,
        keys: None,
        nonce: None,
        lifetime: *limits::TOKEN_LIFETIME.end(),
    };

    pub fn encrypted() -> Self {
        let mode = MessageSecurityMode::SignAndEncrypt;
        Self { policy: SecurityPolicy::Basic256Sha256, mode, keys: Some(&CLIENT_KEYS), ..Self::PLAIN }
    }

    fn secure_channel(&self) -> SecureChannel {
        let store = CertificateStore::new(Path::new("\0"));
        let mut keys = SecureChannel::new(Arc::new(RwLock::new(store)), Role::Client, Arc::default());
        keys.set_security_policy(self.policy);
        keys.set_security_mode(self.mode);
        keys.set_cert(self.keys.map(|pair| pair.certificate.x509().clone()));
        keys.set_private_key(self.keys.map(|pair| pair.key.clone()));
        keys.set_remote_cert(self.keys.map(|_| SERVER_KEYS.certificate.x509().clone()));
        keys
    }
}

/// A failure is the status of a fault, or that with which the server has ended the connection.
pub struct TestClient {
    server: Rc<TestServer>,
    id: u32,
    /// The server's end.
    pub channel: Channel,
    slow_requests: FuturesUnordered<BoxFuture<'static, (u32, Completion)>>,
    pub opening: Opening,
    /// The keys of each security token, by its id. Those at 0 have no security.
    pub tokens: Vec<SecureChannel>,
    pub sending_token: usize,
    /// That of the last response.
    pub received_token: usize,
    pub largest_chunk: usize,
    /// That of the last chunk.
    pub sequence_number: u32,
    pub request_id: u32,
    pub session: NodeId,
    pub session_nonce: ByteString,
}

impl TestServer {
    /// A client that has sent nothing yet.
    pub fn accept(self: &Rc<Self>, from: SocketAddr) -> TestClient {
        let id = self.last_channel.replace_with(|last| *last + 1) + 1;
        TestClient {
            server: self.clone(),
            id,
            channel: Channel::new(id, from, Some(SERVER_KEYS.clone()), self.now().instant),
            slow_requests: FuturesUnordered::new(),
            opening: Opening::PLAIN,
            tokens: vec![Opening::PLAIN.secure_channel()],
            sending_token: 0,
            received_token: 0,
            largest_chunk: 0,
            sequence_number: 0,
            request_id: 1,
            session: NodeId::null(),
            session_nonce: ByteString::null(),
        }
    }

    /// A client with an open channel and a trusted certificate.
    pub fn connect_from(self: &Rc<Self>, from: &str, opening: &Opening) -> TestClient {
        opening.keys.inspect(|keys| self.trust(keys));
        let mut client = self.accept(from.parse().unwrap());
        client.hello("opc.tcp://hello:4840", limits::CHUNK_BYTES, 0).unwrap();
        client.open(SecurityTokenRequestType::Issue, opening).unwrap();
        client
    }

    pub fn connect(self: &Rc<Self>, opening: &Opening) -> TestClient {
        self.connect_from("192.0.2.1:50000", opening)
    }
}

impl TestClient {
    /// Gives bytes to the server, as its connection does.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), StatusCode> {
        self.channel.input.extend_from_slice(bytes);
        while let Some(request) = self.channel.poll_request(self.server.now()).map_err(|error| error.status())? {
            let id = request.id;
            match self.server.with(|server, now| server.handle(self.channel.info().unwrap(), request, now, now)) {
                Reply::Now(response) => self.respond(id, &response),
                Reply::Queued => {}
                Reply::Later(mut work) => match self.server.with(|_, _| (&mut work).now_or_never()) {
                    Some(completion) => self.complete(id, completion),
                    None => self.slow_requests.push(work.map(move |completion| (id, completion)).boxed()),
                },
            }
        }
        Ok(())
    }

    fn complete(&mut self, request_id: u32, completion: Completion) {
        let response = self.server.with(|server, now| server.complete(completion, now));
        self.respond(request_id, &response);
    }

    fn respond(&mut self, request_id: u32, response: &ResponseMessage) {
        self.channel.send(request_id, response, self.server.now().instant).unwrap();
    }

    /// The next response. Time passes only while a slow request is waited for.
    pub fn receive(&mut self) -> Option<Result<ResponseMessage, StatusCode>> {
        if let Some((id, response)) = self.server.with(|server, now| server.poll_response(self.id, now)) {
            self.respond(id, &response);
        }
        if self.channel.poll_transmit().is_empty() {
            let next = async { tokio::time::timeout(RESPONSE_TIMEOUT, self.slow_requests.next()).await };
            let (id, completion) = self.server.host.runtime.block_on(next).ok()??;
            self.complete(id, completion);
        }
        let mut chunks = Vec::new();
        loop {
            let frame = self.take_frame()?;
            self.received_token = match &frame[..3] {
                b"ACK" => continue,
                b"OPN" => self.tokens.len() - 1,
                _ => number_at(&frame, 12).min(self.tokens.len() - 1),
            };
            let is_final = frame[3] == b'F';
            let keys = &self.tokens[self.received_token];
            chunks.push(keys.verify_and_remove_security(frame).unwrap());
            if is_final {
                return Some(match Chunker::decode(&chunks, keys, None).unwrap() {
                    ResponseMessage::ServiceFault(fault) => Err(fault.response_header.service_result),
                    response => Ok(response),
                });
            }
        }
    }

    fn take_frame(&mut self) -> Option<Bytes> {
        let output = Some(self.channel.poll_transmit()).filter(|output| !output.is_empty())?;
        let frame = Bytes::copy_from_slice(&output[..number_at(output, 4)]);
        self.channel.transmitted(frame.len());
        self.largest_chunk = self.largest_chunk.max(frame.len());
        Some(frame)
    }

    pub fn hello(&mut self, url: &str, buffer_bytes: usize, max_response_bytes: usize) -> Result<(), StatusCode> {
        let hello = HelloMessage::new(url, buffer_bytes, buffer_bytes, max_response_bytes, 0);
        self.feed(&SimpleBinaryEncodable::encode_to_vec(&hello))
    }

    /// The new token is used from now on.
    pub fn open(&mut self, request_type: SecurityTokenRequestType, opening: &Opening) -> Result<(), StatusCode> {
        let client_nonce = opening.nonce.clone().unwrap_or_else(|| random::byte_string(32));
        let mut keys = opening.secure_channel();
        keys.set_secure_channel_id(self.tokens[self.sending_token].secure_channel_id());
        keys.set_local_nonce(client_nonce.as_ref());
        self.sending_token = self.tokens.len();
        self.tokens.push(keys);
        let request = OpenSecureChannelRequest {
            request_type,
            security_mode: opening.mode,
            client_nonce,
            requested_lifetime: opening.lifetime.as_millis() as u32,
            ..OpenSecureChannelRequest::default()
        };
        let chunk = self.chunk(MessageChunkType::OpenSecureChannel, MessageIsFinalType::Final, &Self::encode(request));
        self.feed(&chunk)?;
        let ResponseMessage::OpenSecureChannel(response) = self.receive().unwrap()? else { panic!("not opened") };
        let keys = &mut self.tokens[self.sending_token];
        keys.set_security_token(response.security_token);
        if opening.keys.is_some() {
            keys.set_remote_nonce(response.server_nonce.as_ref());
            keys.derive_keys();
        }
        self.opening = opening.clone();
        Ok(())
    }

    pub fn renew(&mut self) -> Result<(), StatusCode> {
        self.open(SecurityTokenRequestType::Renew, &self.opening.clone())
    }

    pub fn encode(request: impl Into<RequestMessage>) -> Vec<u8> {
        let request = request.into();
        let context = ContextOwned::default();
        [request.type_id().encode_to_vec(&context.context()), request.encode_to_vec(&context.context())].concat()
    }

    /// The next chunk, signed and encrypted, but not sent.
    pub fn chunk(&mut self, kind: MessageChunkType, is_final: MessageIsFinalType, body: &[u8]) -> Vec<u8> {
        self.sequence_number = self.sequence_number.wrapping_add(1);
        let keys = &self.tokens[self.sending_token];
        let chunk = MessageChunk::new(self.sequence_number, self.request_id, kind, is_final, keys, body).unwrap();
        let mut bytes = vec![0; chunk.data.len() + 4096];
        let length = keys.apply_security(&chunk, &mut bytes).unwrap();
        bytes.truncate(length);
        bytes
    }

    pub fn send_body(&mut self, body: &[u8]) -> Result<(), StatusCode> {
        self.request_id += 1;
        let mut parts = body.chunks(BODY_BYTES).peekable();
        while let Some(part) = parts.next() {
            let is_final = parts.peek().map_or(MessageIsFinalType::Final, |_| MessageIsFinalType::Intermediate);
            let chunk = self.chunk(MessageChunkType::Message, is_final, part);
            self.feed(&chunk)?;
        }
        Ok(())
    }

    pub fn send(&mut self, request: impl Into<RequestMessage>) -> Result<(), StatusCode> {
        self.send_body(&Self::encode(request))
    }

    pub fn call(&mut self, request: impl Into<RequestMessage>) -> Result<ResponseMessage, StatusCode> {
        self.send(request)?;
        self.receive().unwrap()
    }
}

impl Drop for TestClient {
    fn drop(&mut self) {
        self.server.with(|server, _| server.close_channel(self.id));
    }
}

fn number_at(frame: &[u8], offset: usize) -> usize {
    u32::from_le_bytes(*frame[offset..].first_chunk().unwrap()) as usize
}
