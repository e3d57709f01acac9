//! Checks which database owns the providers, and whether one of its servers is running.
//!
//! An owner keeps a *claim* on the providers. A database that wants to take them over first leaves a *call*
//! there, and yields if a running server of the owner writes an *answer*.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};
use borsh::BorshDeserialize;
use parking_lot::Mutex;

use super::{
    copies::{JournalCopies, unless_damaged},
    listing::{self, Listing},
    object::{Kind, Name, Position},
    ship::Shipper,
    state::{Claim, JournalState},
};
use crate::{
    catalog::{Catalog, Durability, Order, Site, Txn, outbox},
    config::Config,
    engine::{
        providers::{Member, Wait},
        repository::identity::server_name,
    },
    provider::JournalFolder,
};

/// A server checks for calls this many times within its `server_timeout`.
const POLLS_PER_TIMEOUT: u32 = 6;
const MAX_CALL_TIME: Duration = Duration::from_secs(3600);
/// Each further round needs another server's commit that was under way before the first.
const MAX_SHIPPING_ROUNDS: usize = 32;

/// The providers' folder of claims at one moment.
pub(crate) struct Claims(Listing);

impl Claims {
    pub(super) fn on(members: &[Arc<Member>]) -> Result<Self> {
        listing::list(members, JournalFolder::Claims).map(Self)
    }

    fn of_kind(&self, kind: Kind) -> impl DoubleEndedIterator<Item = Position> {
        self.0.keys().filter(move |name| name.kind == kind).map(|name| name.position)
    }

    pub(super) fn newest(&self) -> Option<Position> {
        self.of_kind(Kind::Claim).next_back()
    }

    /// Whether another claim has the epoch of `own`, or a later one.
    pub(super) fn has_rival_of(&self, own: Position) -> bool {
        self.of_kind(Kind::Claim).any(|other| other != own && other.epoch >= own.epoch)
    }

    pub(super) fn is_released(&self, claim: Position) -> bool {
        self.0.contains_key(&claim.name(Kind::Released))
    }

    /// Reads an object of this listing. Returns `None` if it is missing or damaged.
    pub(super) fn read<T: BorshDeserialize>(&self, copies: &JournalCopies, name: Name) -> Result<Option<T>> {
        let holders = self.0.get(&name).map_or(&[][..], |listed| &listed.holders);
        Ok(unless_damaged(copies.get(name, holders))?.map(|(content, _)| content))
    }
}

/// Checks that this server's database still owns the providers, and answers those who would take them over.
pub(crate) struct Ownership {
    config: Arc<Config>,
    catalog: Catalog,
    copies: Arc<JournalCopies>,
    shipper: Arc<Shipper>,
    /// The claim of the epoch that this server was last admitted to.
    claim: Mutex<Option<Claim>>,
}

impl Ownership {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        copies: &Arc<JournalCopies>,
        shipper: &Arc<Shipper>,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            copies: copies.clone(),
            shipper: shipper.clone(),
            claim: Mutex::default(),
        }
    }

    /// Ships, and then checks that this database still owns the providers. Whoever claims them later will
    /// find all commits so far, provided that they were made after [`Self::instance`] gave `instance`.
    /// Returns the providers on which that was checked.
    pub(crate) fn ship_as_owner(&self, instance: Option<String>) -> Result<Vec<Arc<Member>>> {
        // Only a transaction is sure to run on the database that was admitted. A snapshot may be of a
        // standby that has just taken its place, and whose outbox lacks those commits.
        let first_number = |order| {
            let read = move |txn: &mut Txn| Ok(outbox::peek(txn, order, 1)?.pop().map(|(number, _)| number));
            self.catalog.write(Durability::Deferred, read).wait()
        };
        let newest = first_number(Order::Descending)?;
        // A commit with a lower number may end after the others were shipped, so one round may not be enough.
        for _ in 0..MAX_SHIPPING_ROUNDS {
            self.shipper.ship()?;
            if first_number(Order::Ascending)?.is_none_or(|oldest| Some(oldest) > newest) {
                return self.confirm_ownership(instance);
            }
        }
        Err(database_changed())
    }

    /// Like `check_ownership`, and also fails if the database is no longer that `instance`.
    pub(crate) fn confirm_ownership(&self, instance: Option<String>) -> Result<Vec<Arc<Member>>> {
        let members = self.check_ownership()?;
        let confirm = self.catalog.write(Durability::Deferred, move |txn| {
            let state = JournalState::load(txn)?;
            let is_same = state.claims().next().map(|claim| &claim.site.instance) == instance.as_ref();
            is_same.then_some(()).ok_or_else(database_changed)
        });
        confirm.wait().map(|()| members)
    }

    /// Returns the providers that were listed. Fails if one shows a rival claim, or if none can be listed.
    pub(super) fn check_ownership(&self) -> Result<Vec<Arc<Member>>> {
        Ok(self.list_claims(Wait::All)?.into_iter().map(|(member, _)| member).collect())
    }

    /// How often [`Self::answer_calls`] must run.
    pub(crate) fn poll_interval(&self) -> Duration {
        let claimed = self.claim.lock().as_ref().map(|claim| Duration::from_millis(claim.timeout_millis));
        claimed.unwrap_or(Duration::MAX).min(self.config.server_timeout) / POLLS_PER_TIMEOUT
    }

    /// Checks the claims, and tells those who would take the providers over that this server runs.
    pub(crate) fn answer_calls(&self) -> Result<()> {
        let Some(own) = self.claim() else { return Ok(()) };
        for (_, claims) in self.list_claims(Wait::FirstSuccess)? {
            // The last server stopped just as this one joined it.
            if claims.is_released(own.position) {
                self.catalog.gate().require_check();
            }
            for call in
                claims.of_kind(Kind::Call).filter(|call| !claims.0.contains_key(&call.name(Kind::Answer)))
            {
                // A caller on this database will see the epoch there, and join it.
                if claims
                    .read(&self.copies, call.name(Kind::Call))?
                    .is_some_and(|site: Site| site != own.site)
                {
                    self.copies.put(call.name(Kind::Answer), &server_name())?;
                }
            }
        }
        Ok(())
    }

    /// Tells later claimants that they need not wait for this epoch's servers.
    pub(crate) fn release(&self) -> Result<()> {
        let own = self.claim();
        own.map_or(Ok(()), |claim| self.copies.put(claim.position.name(Kind::Released), &()))
    }

    /// Asks whether a server of the epoch `former` runs, and fails if one answers. Returns false if
    /// it gave up because `is_moot` said that the answer no longer matters.
    pub(super) fn call(
        &self,
        former: Position,
        timeout: Duration,
        site: &Site,
        is_moot: impl Fn() -> Result<bool>,
    ) -> Result<bool> {
        let (call, timeout) = (Position::random(former.epoch, 0), timeout.min(MAX_CALL_TIME));
        tracing::warn!(
            seconds = timeout.as_secs(),
            "waiting to see whether another server uses the providers"
        );
        self.copies.put(call.name(Kind::Call), site)?;
        let start = Instant::now();
        let wait = || loop {
            let is_over = start.elapsed() >= timeout;
            let (claims, answer) = (Claims::on(&self.copies.members()?)?, call.name(Kind::Answer));
            if claims.0.contains_key(&answer) {
                let server =
                    claims.read(&self.copies, answer)?.unwrap_or_else(|| "another server".to_owned());
                return Err(providers_in_use(&server));
            } else if is_moot()? || claims.has_rival_of(former) && claims.newest() != Some(former) {
                return Ok(false);
            } else if is_over || claims.is_released(former) {
                return Ok(true);
            }
            std::thread::sleep((timeout / 8).min(Duration::from_secs(1)));
        };
        let outcome = wait();
        self.copies.discard(&[call.name(Kind::Call), call.name(Kind::Answer)]);
        outcome
    }

    fn list_claims(&self, wait: Wait) -> Result<Vec<(Arc<Member>, Claims)>> {
        let (members, mut seen, mut failure) = (self.copies.members()?, Vec::new(), None);
        let listings = self
            .copies
            .providers
            .calls
            .call(&members, wait, |member| Claims::on(std::slice::from_ref(member)));
        for (member, listing) in members.into_iter().zip(listings) {
            match listing {
                Ok(claims) => seen.push((member, claims)),
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure.filter(|_| seen.is_empty()) {
            return Err(error);
        }
        // The catalog is read after the listing, because a claim is in its database before it is on a
        // provider.
        let state = self.catalog.read_blocking(JournalState::load)?;
        let is_unrivalled = |own: &Claim| !seen.iter().any(|(_, claims)| claims.has_rival_of(own.position));
        if state.claims().any(is_unrivalled) {
            return Ok(seen);
        }
        self.catalog.gate().require_check();
        Err(taken_over())
    }

    /// The instance of the database that this server was last admitted on.
    pub(crate) fn instance(&self) -> Option<String> {
        self.claim.lock().as_ref().map(|claim| claim.site.instance.clone())
    }

    /// Returns the epoch that this server was last admitted to, or `None` before its first admission.
    pub(crate) fn epoch(&self) -> Option<u32> {
        self.claim.lock().as_ref().map(|claim| claim.position.epoch)
    }

    /// The claim of the epoch that this server was last admitted to.
    pub(super) fn claim(&self) -> Option<Claim> {
        self.claim.lock().clone()
    }

    pub(super) fn set_claim(&self, claim: Claim) {
        *self.claim.lock() = Some(claim);
    }
}

pub(super) fn taken_over() -> Error {
    let why = "another catalog has taken over the providers, so this server changes nothing; \
               stop it, and start it again with the catalog that is in use now";
    Error::conflict(Conflict::Busy, why)
}

fn database_changed() -> Error {
    Error::new(ErrorKind::Unavailable, "the catalog's database has changed meanwhile; try again")
}

fn providers_in_use(server: &str) -> Error {
    let why = format!(
        "the providers are in use by {server}, which has another catalog; nothing was changed. \
         To work on a copy, copy the providers too. To take them over, stop that server first"
    );
    Error::conflict(Conflict::Busy, why)
}
