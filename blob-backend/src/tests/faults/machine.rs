//! Storage in memory that fails, crashes or stalls at the call that a test chooses.

use std::{
    io,
    sync::{Arc, mpsc},
};

use blobferry_dsi::Result;
use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::{
    disk::Disk,
    files::{Files, Mount},
    parts,
};
use crate::{
    BlobBackend, Config, RecoverOptions,
    catalog::Space,
    engine::lifecycle::{BlobStore, recovery},
    provider::PackId,
    tests::model::{Site, Trouble},
};

/// Where a call can be held up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tests) enum Point {
    BeforePackPut,
    BeforePackRead,
    BeforePackDelete,
    /// That of a commit, not the one with which redb grows its file.
    BeforeSync,
    /// In a snapshot, not in a transaction.
    AfterLookup(Space),
}

/// When trouble comes. Only calls during [`Site::expose`] count.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Plan {
    #[default]
    Never,
    /// At the call with this number.
    At(u64, Trouble),
    /// At one call in so many.
    OneIn(u32),
}

#[derive(Default)]
pub(super) struct Hardware {
    pub(super) rng: Rng,
    pub(super) disk: Disk,
    pub(super) plan: Plan,
    pub(super) calls: u64,
    /// Stands for a damaged page that makes redb panic in a commit.
    pub(super) panics_at_sync: bool,
    is_exposed: bool,
    trouble: Trouble,
    is_off: bool,
}

impl Hardware {
    /// Every storage call starts with this.
    pub(super) fn call(&mut self) -> io::Result<()> {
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

    pub(super) fn is_off(&self) -> bool {
        self.is_off
    }
}

type Gate = (Point, oneshot::Sender<()>, mpsc::Receiver<()>);

type Listener = Box<dyn Fn() + Send>;

#[derive(Clone, Default)]
pub(in crate::tests) struct Machine {
    hardware: Arc<Mutex<Hardware>>,
    /// The disk of its provider.
    pub(super) files: Arc<Mutex<Files>>,
    gate: Arc<Mutex<Option<Gate>>>,
    call_listener: Arc<Mutex<Option<Listener>>>,
}

impl Machine {
    pub(super) fn new(seed: u64, plan: Plan) -> Self {
        let hardware = Hardware { rng: Rng::with_seed(seed), plan, ..Hardware::default() };
        Self { hardware: Arc::new(Mutex::new(hardware)), ..Self::default() }
    }

    pub(super) fn mount(&self) -> Mount {
        Mount { machine: self.clone(), files: self.files.clone() }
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

    pub(super) fn has_called(&self) {
        self.call_listener.lock().iter().for_each(|listener| listener());
    }

    pub(super) async fn try_open(&self, config: Config) -> Result<BlobBackend> {
        let machine = self.after_power_cut();
        let open = move || {
            let given = machine.mount().given("memory", &config)?;
            BlobStore::open_on(config, parts::store(&machine)?, vec![given])
        };
        Ok(BlobBackend::on(tokio::task::spawn_blocking(open).await??))
    }

    pub(super) async fn lose_catalog_and_recover(&self, config: Config) -> Result<()> {
        self.hardware().disk = Disk::default();
        self.recover(config).await
    }

    pub(super) async fn recover(&self, config: Config) -> Result<()> {
        let machine = self.after_power_cut();
        let recover = move || {
            let (given, options) = (machine.mount().given("memory", &config)?, RecoverOptions::default());
            recovery::recover_on(
                config,
                |_| parts::store(&machine),
                vec![given],
                &options,
                crate::namespace::name_of,
            )
        };
        tokio::task::spawn_blocking(recover).await?.map(drop)
    }

    fn after_power_cut(&self) -> Self {
        let hardware = &mut *self.hardware();
        let survival = [0.0, 0.5, 0.9, 1.0][hardware.rng.usize(..4)];
        hardware.disk.lose_power(survival, &mut hardware.rng);
        self.files.lock().lose_power(survival, &mut hardware.rng);
        hardware.is_off = false;
        self.clone()
    }

    pub(super) fn hardware(&self) -> MutexGuard<'_, Hardware> {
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

    pub(super) fn pass(&self, point: Point) {
        let gate = self.gate.lock().take_if(|gate| gate.0 == point);
        if let Some((_, arrive, released)) = gate {
            let _ = arrive.send(());
            let _ = released.recv();
        }
    }
}

impl Site for Machine {
    async fn open(&self, config: Config) -> BlobBackend {
        self.try_open(config).await.unwrap()
    }

    /// This machine never shuts down cleanly.
    fn stop(&self) {
        self.hardware().is_off = true;
    }

    async fn expose<T>(&self, operation: impl Future<Output = T>) -> (T, Trouble) {
        self.hardware().is_exposed = true;
        let outcome = operation.await;
        let mut hardware = self.hardware();
        hardware.is_exposed = false;
        (outcome, std::mem::take(&mut hardware.trouble))
    }
}
