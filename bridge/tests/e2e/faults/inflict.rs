//! How each fault begins and ends.

use std::time::Duration;

use fieldbridge::sim::Faults;
use jiff::{SignedDuration, Timestamp};
use tokio::time::{Instant, sleep_until};

use super::fault::{Change, Fault, LONG, SHORT};
use super::plant::Plant;
use super::truth::Episode;

impl Plant {
    pub async fn suffer(&mut self, fault: Fault, duration: Duration) {
        self.draw_modes();
        // An event log may lose entries if its clock is set during an outage, as docs/ipgate.md says.
        if fault.shifts_device_time() || duration == LONG {
            self.wait_for_events().await;
        }
        if duration == LONG {
            self.begin_awaited_test().await;
        }
        if let Fault::HostClock { begins: Change::Restart, .. } = fault {
            // A power cut, which leaves a gap for the bridge to recover with a wrong clock.
            self.endure(Fault::Kill, SHORT).await;
        }
        self.endure(fault, duration).await;
        self.switch(fault, false).await;
        self.live().await;
        if fault.shifts_device_time() {
            self.wait_for_events().await;
        } else if self.random.bool() {
            // The other half of the faults strike a bridge that is still recovering from the last.
            self.site.mqtt.status("bridge", "online").await;
        }
    }

    /// Begins a fault, and returns when it is time to end it.
    async fn endure(&mut self, fault: Fault, duration: Duration) {
        self.switch(fault, true).await;
        let start = Timestamp::now();
        let deadline = Instant::now() + duration;
        self.live().await;
        sleep_until(deadline).await;
        if fault.shifts_device_time() {
            self.wait_for_events().await;
        } else if let Fault::HostClock { .. } = fault {
            self.wait_for_values().await;
        }
        self.truth.episodes.push(Episode { fault, span: start..Timestamp::now() });
    }

    async fn switch(&mut self, fault: Fault, on: bool) {
        let site = &mut self.site;
        let while_on = |offset| if on { offset } else { SignedDuration::ZERO };
        match fault {
            Fault::Kill if on => site.bridge.kill(),
            Fault::Kill => site.bridge.start(),
            Fault::CutLink if on => site.link.plug.pull().await,
            Fault::CutLink => site.link.plug.push(),
            Fault::SwallowLink | Fault::RestartBroker if on => site.link.swallow(true),
            Fault::SwallowLink | Fault::RestartBroker => {
                site.link.plug.pull().await;
                if let Fault::RestartBroker = fault {
                    // The promise ends at the broker, so our own subscribers must have all that it has acknowledged.
                    tokio::join!(site.mqtt.catch_up(), self.controller.catch_up());
                    site.broker.start();
                    tokio::join!(site.mqtt.catch_up(), self.controller.catch_up());
                }
                site.link.swallow(false);
                site.link.plug.push();
            }
            Fault::StallLink => site.link.stall(on),
            Fault::Unplug(device) if on => self.plugs[device as usize].pull().await,
            Fault::Unplug(device) => self.plugs[device as usize].push(),
            Fault::StallDevice(device) => self.set_faults(device, Faults { stall: on, ..Faults::default() }),
            Fault::Spoil(device, how) => {
                self.set_faults(device, Faults { always: on.then_some(how), ..Faults::default() })
            }
            Fault::DeviceClock { device, offset } => self.set_clock_offset(device, while_on(offset)),
            #[cfg(unix)]
            Fault::Pause if on => site.bridge.pause(),
            #[cfg(unix)]
            Fault::Pause => site.bridge.resume(),
            #[cfg(unix)]
            Fault::WrongZone { device, zone, begins, ends } => {
                let right = device.timezone_line(crate::rig::zone().iana_name().unwrap());
                let wrong = device.timezone_line(zone);
                let (old, new, change) = if on { (right, wrong, begins) } else { (wrong, right, ends) };
                site.bridge.edit(&old, &new);
                if change == Change::Restart {
                    assert_eq!(site.bridge.terminate().await, 0);
                    site.bridge.start();
                } else {
                    assert!(site.bridge.reload().await.contains("is reloaded"));
                }
            }
            #[cfg(target_os = "linux")]
            Fault::StallDisk => site.bridge.host.stall_disk(on),
            #[cfg(target_os = "linux")]
            Fault::HostClock { offset, begins, ends } => {
                let restarts = Change::Restart == if on { begins } else { ends };
                if restarts {
                    site.bridge.kill();
                }
                site.bridge.host.set_clock_offset(while_on(offset));
                if restarts {
                    site.bridge.start();
                }
            }
            #[cfg(not(target_os = "linux"))]
            _ => unreachable!("{fault:?} is not possible on this system"),
        }
    }
}
