//! The Server object (Part 5, 6.3): which of its optional parts exist, and the values of its variables.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use opcua::types::{
    Array, BuildInfo, ExtensionObject, LocalizedText, MethodId, NodeId, ObjectId, RedundancySupport, ServerState,
    ServerStatusDataType, StatusCode, TimeZoneDataType, VariableId, Variant, VariantScalarTypeId,
};

use super::{address, event_types};
use crate::outputs::opcua::{PRODUCT, PRODUCT_URI, convert, limits};

const STANDARD_NAMESPACE: &str = "http://opcfoundation.org/UA/";
/// The core and method facets are left out: a malformed index range and a wrong argument get other status codes than
/// they demand.
const PROFILES: [&str; 3] = [
    "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary",
    "http://opcfoundation.org/UA-Profile/Server/StandardDataChangeSubscription2017",
    "http://opcfoundation.org/UA-Profile/Server/StandardEventSubscription",
];
const OBJECTS: [ObjectId; 12] = [
    ObjectId::Server,
    ObjectId::Server_Namespaces,
    ObjectId::Server_ServerCapabilities,
    ObjectId::Server_ServerCapabilities_AggregateFunctions,
    ObjectId::Server_ServerCapabilities_ModellingRules,
    ObjectId::Server_ServerCapabilities_OperationLimits,
    ObjectId::Server_ServerDiagnostics,
    ObjectId::Server_ServerDiagnostics_SessionsDiagnosticsSummary,
    ObjectId::Server_ServerRedundancy,
    ObjectId::Server_VendorServerInfo,
    ObjectId::HistoryServerCapabilities,
    ObjectId::HistoryServerCapabilities_AggregateFunctions,
];
const METHODS: [MethodId; 2] = [MethodId::Server_GetMonitoredItems, MethodId::Server_ResendData];

pub struct ServerObject {
    pub application_uri: String,
    pub started: Timestamp,
}

/// Every other variable of the Server object is constant.
pub fn follows_the_clock(id: &NodeId) -> bool {
    use VariableId::{Server_LocalTime, Server_ServerStatus, Server_ServerStatus_CurrentTime};
    matches!(id.as_variable_id(), Ok(Server_ServerStatus | Server_ServerStatus_CurrentTime | Server_LocalTime))
}

impl ServerObject {
    pub fn has(&self, id: &NodeId) -> bool {
        OBJECTS.iter().any(|it| id == it)
            || id.as_method_id().is_ok_and(|it| METHODS.contains(&it))
            || self.value(id, self.started).is_some()
    }

    pub fn value(&self, id: &NodeId, now: Timestamp) -> Option<Result<Variant, StatusCode>> {
        let id = id.as_variable_id().ok()?;
        let value = self.status(id, now).or_else(|| capability(id)).or_else(|| history_capability(id));
        // Part 5, 6.3.3: this is how diagnostics read while EnabledFlag is false.
        value.map(Ok).or(is_diagnostic(id).then_some(Err(StatusCode::BadNotReadable)))
    }

    fn status(&self, id: VariableId, now: Timestamp) -> Option<Variant> {
        use VariableId::*;
        let build = BuildInfo {
            product_uri: PRODUCT_URI.into(),
            manufacturer_name: PRODUCT.into(),
            product_name: PRODUCT.into(),
            software_version: env!("CARGO_PKG_VERSION").into(),
            build_number: env!("CARGO_PKG_VERSION").into(),
            ..BuildInfo::default()
        };
        Some(match id {
            Server_ServerArray => texts(&[&self.application_uri]),
            Server_NamespaceArray => {
                texts(&[STANDARD_NAMESPACE, &self.application_uri, address::NAMESPACE_URI, event_types::NAMESPACE_URI])
            }
            Server_ServerStatus => ExtensionObject::from_message(ServerStatusDataType {
                start_time: convert::date_time(self.started),
                current_time: convert::date_time(now),
                state: ServerState::Running,
                build_info: build,
                ..ServerStatusDataType::default()
            })
            .into(),
            Server_ServerStatus_StartTime => convert::date_time(self.started).into(),
            Server_ServerStatus_CurrentTime => convert::date_time(now).into(),
            Server_ServerStatus_State => (ServerState::Running as i32).into(),
            Server_ServerStatus_SecondsTillShutdown => 0u32.into(),
            Server_ServerStatus_ShutdownReason => LocalizedText::null().into(),
            Server_ServerStatus_BuildInfo => ExtensionObject::from_message(build).into(),
            Server_ServerStatus_BuildInfo_ProductUri => build.product_uri.into(),
            Server_ServerStatus_BuildInfo_ManufacturerName => build.manufacturer_name.into(),
            Server_ServerStatus_BuildInfo_ProductName => build.product_name.into(),
            Server_ServerStatus_BuildInfo_SoftwareVersion => build.software_version.into(),
            Server_ServerStatus_BuildInfo_BuildNumber => build.build_number.into(),
            Server_ServerStatus_BuildInfo_BuildDate => build.build_date.into(),
            Server_ServiceLevel => u8::MAX.into(),
            Server_Auditing | Server_ServerDiagnostics_EnabledFlag => false.into(),
            Server_ServerRedundancy_RedundancySupport => (RedundancySupport::None as i32).into(),
            Server_LocalTime => {
                let zone = TimeZone::system();
                let local = zone.to_offset_info(now);
                let offset = (local.offset().seconds() / 60) as i16;
                ExtensionObject::from_message(TimeZoneDataType {
                    offset,
                    daylight_saving_in_offset: local.dst().is_dst(),
                })
                .into()
            }
            _ => return None,
        })
    }
}

fn texts(texts: &[&str]) -> Variant {
    texts.iter().map(|&text| text.to_owned()).collect::<Vec<_>>().into()
}

fn capability(id: VariableId) -> Option<Variant> {
    use VariableId::*;
    let limit = match id {
        Server_ServerCapabilities_ServerProfileArray => return Some(texts(&PROFILES)),
        Server_ServerCapabilities_LocaleIdArray => return Some(texts(&["en"])),
        Server_ServerCapabilities_SoftwareCertificates => {
            return Array::new(VariantScalarTypeId::ExtensionObject, Vec::new()).ok().map(Variant::from);
        }
        Server_ServerCapabilities_MinSupportedSampleRate => return Some(0f64.into()),
        Server_ServerCapabilities_MaxBrowseContinuationPoints => {
            return Some((limits::BROWSE_CONTINUATION_POINTS as u16).into());
        }
        Server_ServerCapabilities_MaxHistoryContinuationPoints => {
            return Some((limits::HISTORY_CONTINUATION_POINTS as u16).into());
        }
        Server_ServerCapabilities_MaxQueryContinuationPoints => return Some(0u16.into()),
        Server_ServerCapabilities_MaxArrayLength => limits::ARRAY_LENGTH,
        Server_ServerCapabilities_MaxStringLength | Server_ServerCapabilities_MaxByteStringLength => {
            limits::STRING_BYTES
        }
        Server_ServerCapabilities_MaxSessions => limits::SESSIONS,
        Server_ServerCapabilities_MaxSubscriptions => limits::SUBSCRIPTIONS,
        Server_ServerCapabilities_MaxSubscriptionsPerSession => limits::SUBSCRIPTIONS_OF_SESSION,
        Server_ServerCapabilities_MaxMonitoredItems => limits::ITEMS,
        Server_ServerCapabilities_MaxMonitoredItemsPerSubscription => limits::ITEMS_OF_SESSION,
        Server_ServerCapabilities_MaxMonitoredItemsQueueSize => limits::VALUE_QUEUE,
        Server_ServerCapabilities_MaxSelectClauseParameters | Server_ServerCapabilities_MaxWhereClauseParameters => {
            limits::FILTER_OPERANDS
        }
        Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
        | Server_ServerCapabilities_OperationLimits_MaxNodesPerRegisterNodes
        | Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds
        | Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall => limits::NODES_PER_READ,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite => limits::NODES_PER_WRITE,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerMethodCall => limits::METHODS_PER_CALL,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse => limits::NODES_PER_BROWSE,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData
        | Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadEvents => limits::NODES_PER_HISTORY_READ,
        _ => return None,
    };
    Some((limit as u32).into())
}

fn history_capability(id: VariableId) -> Option<Variant> {
    use VariableId::*;
    Some(match id {
        HistoryServerCapabilities_AccessHistoryDataCapability
        | HistoryServerCapabilities_AccessHistoryEventsCapability => true.into(),
        HistoryServerCapabilities_MaxReturnDataValues | HistoryServerCapabilities_MaxReturnEventValues => {
            (limits::HISTORY_PAGE as u32).into()
        }
        HistoryServerCapabilities_InsertDataCapability
        | HistoryServerCapabilities_ReplaceDataCapability
        | HistoryServerCapabilities_UpdateDataCapability
        | HistoryServerCapabilities_DeleteRawCapability
        | HistoryServerCapabilities_DeleteAtTimeCapability
        | HistoryServerCapabilities_InsertEventCapability
        | HistoryServerCapabilities_ReplaceEventCapability
        | HistoryServerCapabilities_UpdateEventCapability
        | HistoryServerCapabilities_DeleteEventCapability
        | HistoryServerCapabilities_InsertAnnotationCapability
        | HistoryServerCapabilities_ServerTimestampSupported => false.into(),
        _ => return None,
    })
}

fn is_diagnostic(id: VariableId) -> bool {
    use VariableId::*;
    matches!(
        id,
        Server_ServerDiagnostics_SubscriptionDiagnosticsArray
            | Server_ServerDiagnostics_SessionsDiagnosticsSummary_SessionDiagnosticsArray
            | Server_ServerDiagnostics_SessionsDiagnosticsSummary_SessionSecurityDiagnosticsArray
            | Server_ServerDiagnostics_ServerDiagnosticsSummary
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_ServerViewCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_CurrentSessionCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_CumulatedSessionCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_SecurityRejectedSessionCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_RejectedSessionCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_SessionTimeoutCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_SessionAbortCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_PublishingIntervalCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_CurrentSubscriptionCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_CumulatedSubscriptionCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_SecurityRejectedRequestsCount
            | Server_ServerDiagnostics_ServerDiagnosticsSummary_RejectedRequestsCount
    )
}
