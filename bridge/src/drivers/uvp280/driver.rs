//! The order of a poll's requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use jiff::tz::TimeZone;
use tokio::sync::Mutex;

use super::archive::{ArchiveSettings, Archives, Snapshot};
use super::auxiliary::{AuxiliaryRead, Planner, SLOW_PERIOD};
use super::identity::SERIAL_TAG;
use super::layout::PipeLayout;
use super::link::Link;
use super::listener::Registration;
use super::live::LiveRead;
use super::point_set::{PointSet, Scope};
use crate::drivers::{Driver, Fault, Timing};
use crate::hub::Device;

pub struct FlowComputer {
    device: Arc<Device>,
    link: Arc<Link>,
    zone: TimeZone,
    archives: Archives,
    state: Mutex<State>,
    has_been_offline: AtomicBool,
    /// Owned by the driver, because the link may outlive it.
    _registration: Option<Registration>,
}

struct State {
    is_discovered: bool,
    layout: PipeLayout,
    serial: Option<String>,
    live: LiveRead,
    live_points: PointSet,
    charts: Option<AuxiliaryRead>,
    description: Option<AuxiliaryRead>,
    others: Vec<AuxiliaryRead>,
}

impl FlowComputer {
    pub fn new(
        device: Arc<Device>,
        link: Link,
        registration: Option<Registration>,
        tags: Vec<String>,
        archive: ArchiveSettings,
        timing: &Timing,
    ) -> Result<Self, Fault> {
        let link = Arc::new(link);
        let archives = Archives::new(&device, link.clone(), archive, timing)?;
        let period = timing.settings_poll.unwrap_or(SLOW_PERIOD);
        let planner = Planner { device: &device, link: &link, tags: &tags, period };
        let state = Mutex::new(State {
            is_discovered: false,
            layout: PipeLayout::default(),
            serial: None,
            live: LiveRead::new(&link, &device.rules(), timing.settings_poll),
            live_points: PointSet::new(Scope::Except(tags.clone())),
            charts: planner.charts(),
            description: planner.description(),
            others: [planner.named_tags()?, planner.common()].into_iter().flatten().collect(),
        });
        let zone = timing.zone.clone();
        let has_been_offline = AtomicBool::new(false);
        Ok(Self { device, link, zone, archives, state, has_been_offline, _registration: registration })
    }
}

#[async_trait]
impl Driver for FlowComputer {
    async fn poll(&self) -> Result<(), Fault> {
        let _poll = self.link.begin_poll().await;
        let mut state = self.state.lock().await;
        if self.has_been_offline.swap(false, Ordering::SeqCst) {
            state.reset();
        }
        let State { is_discovered, layout, serial, live, live_points, charts, description, others } = &mut *state;

        let pipes_before = layout.pipes.clone();
        let values = live.read(&self.link, &self.device.rules(), &mut layout.pipes).await?;
        let bridge_clock = self.zone.to_datetime(self.device.clock().now().wall);
        if let Some(sample) = values.clock_sample() {
            sample.publish(&mut self.device.batch());
        }

        // The charts give the names of the pipes' folders, so they are applied before the values.
        if let Some(charts) = charts {
            if layout.pipes != pipes_before {
                charts.demand();
            }
            if let Some(reply) = charts.fetch(&self.link).await {
                layout.update_from_charts(&reply);
                charts.apply(&reply, layout);
            }
        }
        live_points.apply(&values, layout, &mut self.device.batch());
        for read in description.iter_mut().chain(others) {
            if let Some(reply) = read.fetch(&self.link).await {
                read.apply(&reply, layout);
                if let Some(row) = reply.rows().find(|row| row.name == SERIAL_TAG && !row.text.is_empty()) {
                    *serial = Some(row.text.into());
                }
            }
        }

        self.archives.update(Snapshot {
            clock: values.clock.unwrap_or(bridge_clock),
            has_own_clock: values.clock.is_some(),
            bridge_clock,
            layout: layout.clone(),
            serial: self.link.caller_serial().or_else(|| serial.clone()),
            is_identified: self.link.is_dial_in() || !description.as_ref().is_some_and(AuxiliaryRead::is_pending),
        });
        if !std::mem::replace(is_discovered, true) {
            self.archives.start_following().await;
        }
        Ok(())
    }

    async fn run_background(&self) -> Fault {
        self.archives.keep_following().await
    }

    async fn wait_for_dial_in(&self) {
        self.link.wait_for_dial_in().await;
    }

    fn reset(&self) {
        self.link.close_outgoing();
        self.archives.clear_cache();
        self.has_been_offline.store(true, Ordering::SeqCst);
    }
}

impl State {
    fn reset(&mut self) {
        self.is_discovered = false;
        self.layout = PipeLayout::default();
        self.serial = None;
        self.live.demand_scan();
        self.live_points.reset();
        self.others.iter_mut().chain(&mut self.charts).chain(&mut self.description).for_each(AuxiliaryRead::reset);
    }
}
