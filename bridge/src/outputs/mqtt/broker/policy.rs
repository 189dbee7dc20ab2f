//! Which topics are the bridge's own, which are commands, and which are anybody's.

use crate::model::Permission;
use crate::outputs::mqtt::topics::Topics;
use crate::outputs::{mqtt, sparkplug};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ruling {
    Pass,
    /// Pass it on with its sender's name.
    Command,
    /// Only the bridge gets it, to answer `denied`.
    RefuseCommand,
    Drop,
}

pub struct Policy {
    topics: Topics,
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
            discovery: mqtt
                .home_assistant
                .as_ref()
                .map(|it| (format!("{}/", it.prefix), mqtt::home_assistant::slug(&mqtt.prefix))),
            edge: sparkplug.map(|edge| (edge.group.clone(), edge.node.clone())),
        }
    }

    pub fn rule(&self, topic: &str, is_empty: bool, level: Permission) -> Ruling {
        let if_writer = |ruling| if level == Permission::Write { ruling } else { Ruling::Drop };
        if topic.starts_with('$') || self.topics.is_own(topic) {
            return Ruling::Drop;
        }
        if self.topics.command(topic).is_some() {
            return if level == Permission::Write { Ruling::Command } else { Ruling::RefuseCommand };
        }
        if let Some((prefix, ours)) = &self.discovery
            && let Some(rest) = topic.strip_prefix(prefix)
        {
            match rest.split('/').nth(1) {
                // A reader's Home Assistant must still be able to say that it has started.
                None if rest == "status" => return Ruling::Pass,
                // Home Assistant deletes an entity by emptying its topic.
                Some(node) if node == ours && !is_empty => return Ruling::Drop,
                _ => {}
            }
        }
        match (&self.edge, &topic.splitn(5, '/').collect::<Vec<_>>()[..]) {
            (Some((group, node)), &["spBv1.0", its_group, kind, its_node, ..])
                if its_group == group && its_node == node =>
            {
                match kind {
                    "DCMD" => if_writer(Ruling::Command),
                    // It can only ask for a rebirth, which a host needs even to read.
                    "NCMD" => Ruling::Pass,
                    _ => Ruling::Drop,
                }
            }
            _ => if_writer(Ruling::Pass),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Ruling::*;
    use super::*;
    use crate::config::{Section, Source};
    use crate::outputs::{Common, Outputs};

    #[test]
    fn nobody_passes_for_the_bridge_and_a_reader_commands_nothing() {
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
            ("homeassistant/switch/other/x/config", Drop, Pass),
            ("homeassistant/status", Pass, Pass),
            ("spBv1.0/G/NDEATH/bridge", Drop, Drop),
            ("spBv1.0/G/DCMD/bridge/grid", Drop, Command),
            ("spBv1.0/G/NCMD/bridge", Pass, Pass),
            ("kitchen/lamp", Drop, Pass),
        ];
        for (topic, reader, writer) in cases {
            assert_eq!(
                [Permission::Read, Permission::Write].map(|level| policy.rule(topic, false, level)),
                [reader, writer],
                "{topic}"
            );
        }
    }
}
