//! Decodes a request with the library, within limits that it lacks.
//!
//! The library follows nested DataValues and DiagnosticInfos to any depth, and allocates the announced length of an
//! ExtensionObject before it reads it. Either lets a few bytes end the process.

use std::io::{self, Read};

use opcua::core::{Message, RequestMessage};
use opcua::types::{
    BinaryDecodable, ByteStringBody, Context, ContextOwned, DecodingOptions, DynEncodable, EncodingResult,
    GeneratedTypeLoader, NamespaceMap, NodeId, RequestHeader, ServiceFault, StatusCode, TypeLoader,
    TypeLoaderCollection, TypeLoaderPriority,
};

use crate::outputs::opcua::limits;

const MAX_STACK_BYTES: usize = 256 << 10;
/// The byte before the length of an ExtensionObject's body in XML.
const XML_BODY: u8 = 2;

/// The fault has the request's handle, if its header can be read.
pub fn request(body: &[u8]) -> Result<RequestMessage, Box<ServiceFault>> {
    let context = context();
    let context = context.context();
    let mut reader = GuardedReader::new(body);
    let service = NodeId::decode(&mut reader, &context).map_err(|error| ServiceFault::new(0, error.status()))?;
    let mut from_header = GuardedReader::new(reader.rest);
    let decoded = service.as_object_id().map(|id| RequestMessage::decode_by_object_id(&mut reader, id, &context));
    let status = match decoded {
        Ok(Ok(request)) => return Ok(request),
        Ok(Err(error)) if reader.rest.len() < from_header.rest.len() => error.status(),
        _ => StatusCode::BadServiceUnsupported,
    };
    let handle = RequestHeader::decode(&mut from_header, &context).map_or(0, |header| header.request_handle);
    Err(ServiceFault::new(handle, status).into())
}

fn context() -> ContextOwned {
    let mut loaders = TypeLoaderCollection::new_empty();
    loaders.add_type_loader(GeneratedTypeLoader);
    loaders.add_type_loader(UnknownTypes);
    let options = DecodingOptions {
        max_string_length: limits::STRING_BYTES,
        max_byte_string_length: limits::STRING_BYTES,
        max_array_length: limits::ARRAY_LENGTH,
        ..DecodingOptions::default()
    };
    ContextOwned::new(NamespaceMap::new(), loaders, options)
}

/// Keeps a body of an unknown type as bytes, and allocates only for those that are there.
struct UnknownTypes;

impl TypeLoader for UnknownTypes {
    fn load_from_binary(
        &self,
        type_id: &NodeId,
        stream: &mut dyn Read,
        _: &Context<'_>,
        length: Option<usize>,
    ) -> Option<EncodingResult<Box<dyn DynEncodable>>> {
        let mut body = Vec::new();
        Some(match stream.take(length? as u64).read_to_end(&mut body) {
            Ok(read) if Some(read) == length => Ok(Box::new(ByteStringBody::new(body.into(), type_id.clone()))),
            _ => Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
        })
    }

    fn priority(&self) -> TypeLoaderPriority {
        TypeLoaderPriority::Fallback
    }
}

struct GuardedReader<'a> {
    rest: &'a [u8],
    stack_start: usize,
    is_after_xml_mark: bool,
}

fn stack_position() -> usize {
    let local = 0u8;
    std::ptr::from_ref(std::hint::black_box(&local)).addr()
}

impl<'a> GuardedReader<'a> {
    fn new(body: &'a [u8]) -> Self {
        Self { rest: body, stack_start: stack_position(), is_after_xml_mark: false }
    }
}

impl Read for GuardedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if stack_position().abs_diff(self.stack_start) > MAX_STACK_BYTES {
            return Err(io::Error::other("the message is nested too deeply"));
        }
        let length = self.rest.read(buffer)?;
        let read = &buffer[..length];
        // The library reads field by field, so the mark and the length are one call each. A Byte of 2 before a
        // number this large looks the same, and is refused too.
        let is_too_long = |bytes| usize::try_from(i32::from_le_bytes(bytes)).is_ok_and(|it| it > limits::MESSAGE_BYTES);
        if std::mem::replace(&mut self.is_after_xml_mark, read == [XML_BODY]) && read.try_into().is_ok_and(is_too_long)
        {
            return Err(io::Error::other("a body is longer than any message"));
        }
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use opcua::types::{BinaryEncodable, ObjectId};

    use super::*;

    fn status_of(service: ObjectId, parameters: &[u8]) -> Result<(), (u32, StatusCode)> {
        let context = context();
        let header = RequestHeader { request_handle: 7, ..RequestHeader::default() };
        let start = [NodeId::from(service).encode_to_vec(&context.context()), header.encode_to_vec(&context.context())];
        let decoded = request(&[&start.concat(), parameters].concat());
        decoded.map(drop).map_err(|fault| (fault.response_header.request_handle, fault.response_header.service_result))
    }

    /// A Call with one argument.
    fn status_of_variant(variant: &[u8]) -> Result<(), (u32, StatusCode)> {
        let parameters = [&[1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0], variant].concat();
        status_of(ObjectId::CallRequest_Encoding_DefaultBinary, &parameters)
    }

    #[test]
    fn deep_nesting_is_refused() {
        let diagnostics = |depth| [vec![25], vec![0x40; depth], vec![0]].concat();
        let data_values = |depth| [[23, 1].repeat(depth), vec![0]].concat();
        for nested in [diagnostics, data_values] {
            assert_eq!(status_of_variant(&nested(3)), Ok(()));
            assert_eq!(status_of_variant(&nested(1_000_000)), Err((7, StatusCode::BadDecodingError)));
        }
    }

    #[test]
    fn an_announced_length_is_refused_before_it_is_allocated() {
        let mut reader = GuardedReader::new(&[0, 1, XML_BODY, 255, 255, 255, 127]);
        let error = opcua::types::ExtensionObject::decode(&mut reader, &context().context()).unwrap_err();
        assert!(error.to_string().contains("longer than any message"), "{error}");
        assert_eq!(status_of_variant(&[22, 0, 1, 1, 2, 0, 0, 0, 8, 9]), Ok(()));
        assert_eq!(status_of_variant(&[22, 0, 1, 1, 255, 255, 255, 127, 8]), Err((7, StatusCode::BadDecodingError)));
    }

    #[test]
    fn an_unknown_service_is_answered_under_its_handle() {
        assert_eq!(status_of(ObjectId::Server, &[]), Err((7, StatusCode::BadServiceUnsupported)));
    }
}
