//! Which topics are the bridge's own, which are commands, and which are anybody's.

use crate::model::Permission;
use crate::outputs::mqtt::home_assistant::slug;
use crate::outputs::mqtt::topics::Topics;
use crate::outputs::{mqtt, sparkplug};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AclDecision {
    Allow,
    /// Forward it with its sender's name.
    Command,
    /// Only the bridge gets it, to answer `denied`.
    RefuseCommand,
    Drop,
}

pub struct Policy {
    pub topics: Topics,
    pub own_client_ids: [String; 2],
    /// Home Assistant's prefix, and the level of its topics that is ours.
    discovery: Option<(String, String)>,
    /// Sparkplug's group and node.
    edge: Option<(String, String)>,
}

impl Policy {
    pub fn new(name: &str, mqtt: &mqtt::Settings, sparkplug: Option<&sparkplug::Settings>) -> Self {
        let id = mqtt.client_id(name);
        Self {
            topics: Topics::new(&mqtt.prefix, name, ""),
            own_client_ids: [format!("{id}-sparkplug"), id],
            discovery: mqtt.home_assistant.as_ref().map(|it| (format!("{}/", it.prefix), slug(&mqtt.prefix))),
            edge: sparkplug.map(|edge| (edge.group.clone(), edge.node.clone())),
        }
    }

    pub fn decide(&self, topic: &str, is_empty: bool, level: Permission) -> AclDecision {
        let if_writer = |decision| if level == Permission::Write { decision } else { AclDecision::Drop };
        if topic.starts_with('$') || self.topics.is_own(topic) {
            return AclDecision::Drop;
        }
        if self.topics.command(topic).is_some() {
            return if level == Permission::Write { AclDecision::Command } else { AclDecision::RefuseCommand };
        }
        if let Some((prefix, ours)) = &self.discovery
            && let Some(rest) = topic.strip_prefix(prefix)
        {
            match rest.split('/').nth(1) {
                // A reader's Home Assistant must still be able to say that it has started.
                None if rest == "status" => return AclDecision::Allow,
                // Home Assistant deletes an entity by emptying its topic.
                Some(node) if node == ours && !is_empty => return AclDecision::Drop,
                _ => {}
            }
        }
        match (&self.edge, &topic.splitn(5, '/').collect::<Vec<_>>()[..]) {
            (Some((group, node)), &["spBv1.0", its_group, kind, its_node, ..])
                if its_group == group && its_node == node =>
            {
                match kind {
                    "DCMD" => if_writer(AclDecision::Command),
                    // It can only ask for a rebirth, which a host needs even to read.
                    "NCMD" => AclDecision::Allow,
                    _ => AclDecision::Drop,
                }
            }
            _ => if_writer(AclDecision::Allow),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::AclDecision::*;
    use super::*;
    use crate::config::{Section, Source};
    use crate::outputs::{Common, Outputs};

    #[test]
    fn no_client_impersonates_the_bridge_and_a_reader_sends_no_commands() {
        let text = b"mqtt = { prefix = 'a/b', home_assistant = true }\nsparkplug.group = 'G'";
        let source = Source::new(text, "".as_ref());
        let table = source.parse().unwrap();
        let common = Common { top: &Section::top(&source, &table), name: "bridge", access: &Default::default() };
        let outputs = Outputs::read(&common).unwrap();
        let policy = Policy::new("bridge", outputs.get().unwrap(), outputs.get());
        let cases = [
            ("a/b/grid/value/ti/1", Drop, Drop),
            ("a/b/bridge/status", Drop, Drop),
            ("a/b/grid/result", Drop, Drop),
            ("$fieldbridge/refused/a/b/grid/set/x", Drop, Drop),
            ("a/b/grid/set/value/x", RefuseCommand, Command),
            ("homeassistant/switch/a_2fb/x/config", Drop, Drop),
            ("homeassistant/switch/other/x/config", Drop, Allow),
            ("homeassistant/status", Allow, Allow),
            ("spBv1.0/G/NDEATH/bridge", Drop, Drop),
            ("spBv1.0/G/DCMD/bridge/grid", Drop, Command),
            ("spBv1.0/G/NCMD/bridge", Allow, Allow),
            ("kitchen/lamp", Drop, Allow),
        ];
        for (topic, reader, writer) in cases {
            assert_eq!(
                [Permission::Read, Permission::Write].map(|level| policy.decide(topic, false, level)),
                [reader, writer],
                "{topic}"
            );
        }
    }
}
