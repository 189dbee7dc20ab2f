//! Which of several bridges, all with the same file, serves which device.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use super::Config;
use crate::config::ConfigError;
use crate::drivers::DeviceConfig;

const MAX_SHARDS: u16 = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shard {
    number: u16,
    count: u16,
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |digits: &str| digits.trim().parse().ok();
        let shard = text.split_once('/').and_then(|(k, n)| Some(Self { number: number(k)?, count: number(n)? }));
        shard.filter(|shard| shard.number < shard.count && shard.count <= MAX_SHARDS).ok_or_else(|| {
            format!("write K/N, with up to {MAX_SHARDS} shards and K from 0: three shards are 0/3, 1/3 and 2/3")
        })
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.number, self.count)
    }
}

/// Rendezvous hashing: one more shard takes its share from the others, and nothing else moves.
///
/// Shards of different releases may run side by side, so neither this nor [`key_of`] may ever change.
fn owner(key: &str, count: u16) -> u16 {
    let weight = |number: u16| <[u8; 32]>::from(Sha256::digest(format!("{number}/{key}")));
    (0..count).min_by_key(|&number| Reverse(weight(number))).unwrap_or(0)
}

/// Devices that are reached through one listener have one key. No device's name has a `#`.
fn key_of(device: &DeviceConfig) -> String {
    match device.setup.dial_in() {
        Some(dial_in) => format!("#{}", dial_in.listen.port()),
        None if !device.kind.has_address() => format!("#{}", device.kind.name),
        None => device.name.clone(),
    }
}

impl Config {
    /// What one shard runs: its own devices, under ids of its own.
    pub(crate) fn for_shard(mut self, Shard { number, count }: Shard) -> Result<Self, ConfigError> {
        let is_a_shards_name = |name: &str| {
            let suffix = name.strip_prefix(&self.name).and_then(|rest| rest.strip_prefix('-'));
            suffix.is_some_and(|suffix| suffix.parse().is_ok_and(|k: u16| k < count && k.to_string() == suffix))
        };
        if let Some(DeviceConfig { name, .. }) = self.devices.iter().find(|device| is_a_shards_name(&device.name)) {
            let message = format!("[devices.{name}] has the name of a shard: rename it, or set `name` at the top");
            return Err(ConfigError { line: None, message });
        }
        let others = self.devices.extract_if(.., |device| owner(&key_of(device), count) != number);
        self.other_shards = others.map(|device| device.name).collect();

        let suffix = format!("-{number}");
        self.name += &suffix;
        self.outputs.0.iter_mut().for_each(|(_, output)| output.add_id_suffix(&suffix));
        // Shard 0 keeps the journal of a bridge that was not sharded.
        if number > 0 {
            self.data_dir.push(format!("shard-{number}"));
            self.journal.folder = self.journal.folder.map(|_| self.data_dir.clone());
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Source;
    use crate::outputs::{mqtt, sparkplug};

    fn shard(text: &str, shard: &str) -> Result<Config, ConfigError> {
        Config::parse(&Source::new(text.as_bytes(), "".as_ref())).unwrap().for_shard(shard.parse().unwrap())
    }

    #[test]
    fn owners_are_those_that_the_manual_defines() {
        let owners = ["boiler", "grid", "gate", "котёл", "#5001", "#flowtec"].map(|key| owner(key, 7));
        assert_eq!(owners, [0, 0, 5, 2, 4, 0]);
    }

    #[test]
    fn shares_are_even_and_one_more_shard_takes_only_its_own() {
        let names: Vec<_> = (0..2000).map(|n| format!("meter{n}")).collect();
        let moved: Vec<_> = names.iter().filter(|name| owner(name, 4) != owner(name, 5)).collect();
        assert!(moved.iter().all(|name| owner(name, 5) == 4));
        for number in 0..5 {
            let share = names.iter().filter(|name| owner(name, 5) == number).count();
            assert!((340..460).contains(&share), "{share}");
        }
    }

    #[test]
    fn devices_behind_one_listener_stay_together() {
        let dialling = |n| format!("devices.d{n} = {{ kind = 'uvp280', listen = '0.0.0.0:5001', serial = '{n}' }}\n");
        let uploading = |n| format!("devices.u{n} = {{ kind = 'flowtec', object = 'o{n}' }}\n");
        for text in [(1..=9).map(dialling).collect::<String>(), (1..=9).map(uploading).collect()] {
            let mut shares = ["0/3", "1/3", "2/3"].map(|it| shard(&text, it).unwrap().devices.len());
            shares.sort();
            assert_eq!(shares, [0, 0, 9]);
        }
    }

    #[test]
    fn a_shard_has_ids_and_a_folder_of_its_own() {
        let config =
            shard("data_dir = 'd'\nmqtt.client_id = 'c'\nsparkplug = { group = 'G', node = 'n' }", "2/3").unwrap();
        let client_id = config.outputs.get::<mqtt::Settings>().unwrap().client_id(&config.name);
        let ids = [&client_id, &config.outputs.get::<sparkplug::Settings>().unwrap().node, &config.name];
        assert_eq!(ids, ["c-2", "n-2", "bridge-2"]);
        assert_eq!(config.journal.folder.unwrap(), std::path::Path::new("d/shard-2"));
        let clash = "devices.bridge-1 = { kind = 'ipgate', address = 'a' }";
        assert!(shard(clash, "0/2").is_err() && shard(clash, "0/1").is_ok());
    }

    #[test]
    fn a_shard_outside_its_count_is_refused() {
        assert!(["3/3", "0/0", "1", "-1/2", "0/1025", "a/b"].iter().all(|text| text.parse::<Shard>().is_err()));
    }
}
