//! Opens and recovers a store on a machine, each time after a power cut.

use blobferry_dsi::Result;

use super::{catalog, disk::Disk, machine::Machine, mount::Mount};
use crate::{
    BlobBackend, Config, RecoverOptions,
    engine::lifecycle::{BlobStore, recovery},
};

pub(in crate::tests) fn mount(machine: &Machine) -> Mount {
    Mount { machine: machine.clone(), files: machine.files.clone() }
}

pub(in crate::tests) async fn try_open(machine: &Machine, config: Config) -> Result<BlobBackend> {
    let machine = after_power_cut(machine);
    let open = move || {
        let given = mount(&machine).given("memory", &config)?;
        BlobStore::open_on(config, catalog::store(&machine)?, vec![given])
    };
    Ok(BlobBackend::on(tokio::task::spawn_blocking(open).await??))
}

pub(in crate::tests) async fn lose_catalog_and_recover(machine: &Machine, config: Config) -> Result<()> {
    machine.hardware().disk = Disk::default();
    recover(machine, config).await
}

pub(in crate::tests) async fn recover(machine: &Machine, config: Config) -> Result<()> {
    let machine = after_power_cut(machine);
    let recover = move || {
        let (given, options) = (mount(&machine).given("memory", &config)?, RecoverOptions::default());
        recovery::recover_on(
            config,
            |_| catalog::store(&machine),
            vec![given],
            &options,
            crate::namespace::name_of,
        )
    };
    tokio::task::spawn_blocking(recover).await?.map(drop)
}

fn after_power_cut(machine: &Machine) -> Machine {
    let hardware = &mut *machine.hardware();
    let survival = [0.0, 0.5, 0.9, 1.0][hardware.rng.usize(..4)];
    hardware.disk.lose_power(survival, &mut hardware.rng);
    machine.files.lock().lose_power(survival, &mut hardware.rng);
    hardware.is_off = false;
    machine.clone()
}

/// A machine has no folder, and so no tail of its catalog that could cover for a lost commit.
pub(in crate::tests) fn config() -> Config {
    Config { collect_interval: None, ..Config::new("/proc/none") }
}
