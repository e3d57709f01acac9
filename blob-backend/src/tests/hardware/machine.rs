//! A machine: its disks, its power switch, and the plan for which storage call fails or stalls.

use std::{
    io,
    sync::{Arc, mpsc},
};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::{disk::Disk, files::Files};
use crate::{catalog::Space, provider::PackId};

/// Where a call can be held up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tests) enum Point {
    BeforePackPut,
    BeforePackRead,
    BeforePackDelete,
    /// That of the catalog's log.
    BeforeSync,
    /// In a snapshot, not in a transaction.
    AfterLookup(Space),
}

/// When trouble comes. Only calls during the model's `Site::expose` count.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::tests) enum Plan {
    #[default]
    Never,
    /// At the call with this number.
    At(u64, Trouble),
    /// At one call in so many.
    OneIn(u32),
}

#[derive(Default)]
pub(in crate::tests) struct Hardware {
    pub(in crate::tests) rng: Rng,
    pub(in crate::tests) disk: Disk,
    pub(in crate::tests) plan: Plan,
    pub(in crate::tests) calls: u64,
    /// Stands for a fault that makes a commit panic.
    pub(in crate::tests) panics_at_sync: bool,
    pub(crate) is_exposed: bool,
    pub(crate) trouble: Trouble,
    pub(crate) is_off: bool,
}

impl Hardware {
    /// Every storage call starts with this.
    pub(in crate::tests) fn call(&mut self) -> io::Result<()> {
        if self.is_off {
            return Err(io::Error::other("the power is off"));
        }
        if !self.is_exposed {
            return Ok(());
        }
        self.calls += 1;
        self.trouble = match self.plan {
            Plan::At(call, trouble) if call == self.calls => trouble,
            Plan::OneIn(calls) if self.rng.u32(..calls) == 0 => {
                [Trouble::Failure, Trouble::Crash][self.rng.usize(..2)]
            }
            _ => return Ok(()),
        };
        self.is_off = self.trouble == Trouble::Crash;
        Err(io::Error::other("a planned failure"))
    }

    pub(in crate::tests) fn is_off(&self) -> bool {
        self.is_off
    }
}

type Gate = (Point, oneshot::Sender<()>, mpsc::Receiver<()>);

type Listener = Box<dyn Fn() + Send>;

#[derive(Clone, Default)]
pub(in crate::tests) struct Machine {
    hardware: Arc<Mutex<Hardware>>,
    /// The disk of its provider.
    pub(in crate::tests) files: Arc<Mutex<Files>>,
    gate: Arc<Mutex<Option<Gate>>>,
    call_listener: Arc<Mutex<Option<Listener>>>,
}

impl Machine {
    pub(in crate::tests) fn new(seed: u64, plan: Plan) -> Self {
        let hardware = Hardware { rng: Rng::with_seed(seed), plan, ..Hardware::default() };
        Self { hardware: Arc::new(Mutex::new(hardware)), ..Self::default() }
    }

    pub(in crate::tests) fn switch_on(&self) {
        self.hardware().is_off = false;
    }

    pub(in crate::tests) fn check_power(&self) -> io::Result<()> {
        self.hardware().call()
    }

    /// Runs `listener` whenever this machine has asked on a provider whether another server runs.
    pub(in crate::tests) fn on_call(&self, listener: impl Fn() + Send + 'static) {
        *self.call_listener.lock() = Some(Box::new(listener));
    }

    pub(in crate::tests) fn has_called(&self) {
        self.call_listener.lock().iter().for_each(|listener| listener());
    }

    pub(in crate::tests) fn hardware(&self) -> MutexGuard<'_, Hardware> {
        self.hardware.lock()
    }

    pub(in crate::tests) fn packs(&self) -> Vec<PackId> {
        self.files.lock().packs()
    }

    /// Holds `victim` at `point`, runs all of `meanwhile`, and then lets `victim` go on.
    pub(in crate::tests) async fn interleave<T, U>(
        &self,
        victim: impl Future<Output = T>,
        point: Point,
        meanwhile: impl Future<Output = U>,
    ) -> (T, U) {
        let ((arrive, arrived), (release, released)) = (oneshot::channel(), mpsc::channel());
        *self.gate.lock() = Some((point, arrive, released));
        let mut victim = std::pin::pin!(victim);
        tokio::select! {
            _ = &mut victim => panic!("it never came to {point:?}"),
            _ = arrived => {}
        }
        let other = meanwhile.await;
        drop(release);
        (victim.await, other)
    }

    pub(in crate::tests) fn pass(&self, point: Point) {
        let gate = self.gate.lock().take_if(|gate| gate.0 == point);
        if let Some((_, arrive, released)) = gate {
            let _ = arrive.send(());
            let _ = released.recv();
        }
    }
}

/// What the storage did to an operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::tests) enum Trouble {
    #[default]
    None,
    Failure,
    Crash,
}
