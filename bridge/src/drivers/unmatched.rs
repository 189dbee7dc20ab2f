//! Warns of each glob in a device's settings that matches nothing. Most such globs are typing mistakes.

use std::time::Duration;

use tokio::time::sleep;
use tracing::warn;

use crate::hub::Device;
use crate::model::WritableName;

/// Some points are listed after the first poll, so the list counts as whole once it has not changed for this long.
const SETTLE_TIME: Duration = Duration::from_secs(2);

/// Warns once, when the device has listed its points.
pub async fn warn_of_unmatched(device: &Device) {
    let rules = device.rules();
    if rules.include.is_none() && rules.exclude.is_empty() && rules.writable.is_empty() {
        return;
    }
    let mut before = None;
    loop {
        let revision = has_listed(device).then(|| device.table().revision());
        if revision.is_some() && revision == before {
            break;
        }
        before = revision;
        sleep(SETTLE_TIME).await;
    }
    for (key, glob) in unmatched(device) {
        let what = if key == "writable" { "nothing that can be written or called" } else { "no point" };
        warn!("{glob:?} in `{key}` matches {what} so far: `fieldbridge probe` lists the names, and case matters");
    }
}

/// A device that uploads is online before its first report. The points of an archive appear once it has been read.
fn has_listed(device: &Device) -> bool {
    let has_names = !device.takes_uploads() || device.stats().last_read.is_some();
    has_names && device.status().is_online() && device.stats().backlog().is_zero()
}

/// Each with its key.
fn unmatched(device: &Device) -> Vec<(&'static str, String)> {
    let rules = device.rules();
    for method in device.profile().methods.iter().filter(|method| matches!(method.guard, WritableName::OwnName)) {
        rules.writable.match_and_mark(method.name);
    }
    for entry in device.table().entries().iter().filter(|entry| entry.point.write.is_some() && !entry.removed) {
        rules.writable.match_and_mark(&entry.point.name);
    }
    let lists =
        [("include", rules.include.as_ref()), ("exclude", Some(&rules.exclude)), ("writable", Some(&rules.writable))];
    let lists = lists.into_iter().filter_map(|(key, globs)| Some((key, globs?)));
    lists.flat_map(|(key, globs)| globs.unmarked().map(move |glob| (key, glob.to_owned()))).collect()
}
