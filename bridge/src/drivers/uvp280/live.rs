//! The request for the pipes' current values. The device is online while it succeeds.

use std::collections::BTreeSet;
use std::time::Duration;

use fieldbridge_codec::xmlio::{Options, Pipe, Request};
use tokio::time::Instant;

use super::auxiliary::SLOW_PERIOD;
use super::link::Link;
use super::name::{Group, Name};
use super::reply::Reply;
use super::request::PreparedRequest;
use super::wanted::Wanted;
use crate::drivers::Fault;
use crate::hub::Rules;

/// A scan asks for every pipe that anything is wanted of, to learn which are in use. The polls between scans ask for less.
pub struct LiveRead {
    scan: Selection,
    /// `None` until a scan has succeeded.
    between_scans: Option<(Selection, Instant)>,
    /// With it, the polls between scans leave out unused pipes and labels. Without it, a new pipe appears at once.
    settings_poll: Option<Duration>,
}

struct Selection {
    pipes: BTreeSet<Pipe>,
    request: PreparedRequest,
}

impl Selection {
    /// Always requests the units: an operator can change one between two polls.
    fn new(pipes: BTreeSet<Pipe>, has_labels: bool, link: &Link) -> Self {
        let options = if has_labels { Options::FULL } else { Options::MEASURE | Options::TIME };
        Self { request: link.prepare(&Request::current_pipe_values(pipes.iter().copied(), options)), pipes }
    }

    /// Updates `in_use` for the pipes that were asked for.
    async fn read(&self, link: &Link, in_use: &mut BTreeSet<Pipe>) -> Result<Reply, Fault> {
        let reply = link.send(&self.request).await?;
        let mentions = |pipe| reply.used_pipes.contains(pipe) || reply.empty_pipes.contains(pipe);
        let is_complete = self.pipes.iter().any(mentions) && self.pipes.intersection(in_use).all(mentions);
        let is_live = !reply.has_tags() || reply.lists(|group| matches!(group, Group::Readings(_)));
        if !(is_complete && is_live) {
            return Err(link.reject_reply(&self.request));
        }
        *in_use = &(&*in_use - &self.pipes) | &reply.used_pipes;
        Ok(reply)
    }
}

impl LiveRead {
    pub fn new(link: &Link, rules: &Rules, settings_poll: Option<Duration>) -> Self {
        let mut pipes: BTreeSet<_> = Wanted(rules).pipes().collect();
        if pipes.is_empty() {
            pipes.extend(Pipe::all());
        }
        Self { scan: Selection::new(pipes, true, link), between_scans: None, settings_poll }
    }

    pub fn demand_scan(&mut self) {
        self.between_scans = None;
    }

    pub async fn read(&mut self, link: &Link, rules: &Rules, in_use: &mut BTreeSet<Pipe>) -> Result<Reply, Fault> {
        if let Some((selection, _)) = self.between_scans.as_ref().filter(|(_, next_scan)| Instant::now() < *next_scan) {
            return selection.read(link, in_use).await;
        }
        let reply = self.scan.read(link, in_use).await?;
        let selection = Selection::new(self.pipes_to_poll(&reply, rules), self.settings_poll.is_none(), link);
        self.between_scans = Some((selection, Instant::now() + self.settings_poll.unwrap_or(SLOW_PERIOD)));
        Ok(reply)
    }

    fn pipes_to_poll(&self, scan: &Reply, rules: &Rules) -> BTreeSet<Pipe> {
        let is_wanted = |&pipe: &Pipe| {
            if !scan.used_pipes.contains(&pipe) {
                return self.settings_poll.is_none() && Wanted(rules).readings(pipe);
            }
            (1..=9).any(|n| rules.wants(&format!("RP{pipe}_ErrStr{n}")))
                || scan.rows().any(|row| Name::parse(row.name).group == Group::Readings(pipe) && rules.wants(row.name))
        };
        let mut pipes: BTreeSet<_> = self.scan.pipes.iter().copied().filter(is_wanted).collect();
        // This request also shows that the device is online, and only a pipe in use gives its clock.
        if pipes.is_disjoint(&scan.used_pipes) {
            pipes.extend(scan.used_pipes.first().or(self.scan.pipes.first()));
        }
        pipes
    }
}
