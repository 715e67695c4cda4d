//! What the sections of the two roles have in common.

use std::net::IpAddr;
use std::path::Path;

use etcd_client::ConnectOptions;
use mbms_diameter::node::{Application, PeerRule};
use mbms_tls::Tls;

use super::check::{At, Checked};
use super::{Dataplanes, Diameter, EtcdConfig, InvalidSetting, Party};

/// What the files that a section names hold.
#[derive(Debug, Clone)]
pub(crate) struct Credentials {
    pub(crate) diameter: Option<Tls>,
    pub(crate) dataplanes: Option<Tls>,
    pub(crate) etcd: Option<ConnectOptions>,
}

pub(crate) trait Section: Send + Sync + 'static {
    /// Also names the role's files in the state directory, and its keys in etcd.
    const NAME: &str;

    fn check(&self) -> Checked;
    fn diameter(&self) -> &Diameter;
    fn applications(&self) -> Vec<Application>;
    fn parties(&self) -> impl Iterator<Item = Party<'_>>;
    fn etcd(&self) -> Option<&EtcdConfig>;
    fn dataplanes(&self) -> Option<&Dataplanes>;
    /// The source address of a role that has only the local data plane.
    fn local_source(&self) -> Option<IpAddr>;

    /// The source address of the data plane whose input is `address`.
    fn source(&self, address: IpAddr) -> Option<IpAddr> {
        let Some(dataplanes) = self.dataplanes() else {
            return self.local_source();
        };
        let mut hosts = dataplanes.hosts.iter();
        hosts.find(|host| host.address == address)?.source
    }

    fn peers(&self) -> Vec<PeerRule> {
        let all = self.diameter().relays().chain(self.parties());
        all.map(|party| party.rule()).collect()
    }

    fn credentials(&self) -> Result<Credentials, InvalidSetting> {
        let at = At::section(Self::NAME);
        let dataplanes = self
            .dataplanes()
            .map(|all| at.table("dataplanes").tls(&all.tls));
        Ok(Credentials {
            diameter: self.diameter().load_tls(Self::NAME)?,
            dataplanes: dataplanes.transpose()?,
            etcd: self.etcd_options()?,
        })
    }

    fn etcd_options(&self) -> Result<Option<ConnectOptions>, InvalidSetting> {
        let at = At::section(Self::NAME).table("etcd");
        self.etcd().map(|etcd| etcd.options(&at)).transpose()
    }

    fn check_cluster(&self) -> Checked {
        let at = At::section(Self::NAME);
        (self.etcd().iter()).try_for_each(|etcd| etcd.check(&at.table("etcd")))?;
        (self.dataplanes().iter()).try_for_each(|all| all.check(&at.table("dataplanes")))?;
        let reachable = self.etcd().is_none() || self.dataplanes().is_some();
        at.require(
            reachable,
            "etcd",
            "needs the table dataplanes: a standby cannot reach a local one",
        )
    }

    /// Fails if a process that runs with `old` cannot change over to this.
    fn check_reload(&self, old: &Self) -> Checked {
        let (was, is) = (old.diameter(), self.diameter());
        let etcd = |section: &Self| {
            let etcd = section.etcd()?;
            Some((etcd.prefix.clone(), etcd.lease))
        };
        let fixed = [
            ("diameter.host", was.host == is.host),
            ("diameter.realm", was.realm == is.realm),
            ("diameter.listen", was.listen == is.listen),
            ("diameter.listen_tls", was.listen_tls == is.listen_tls),
            ("diameter.watchdog", was.watchdog == is.watchdog),
            ("sgmb", old.applications() == self.applications()),
            ("etcd", etcd(old) == etcd(self)),
            (
                "dataplanes",
                old.dataplanes().is_some() == self.dataplanes().is_some(),
            ),
        ];
        let at = At::section(Self::NAME);
        (fixed.iter()).try_for_each(|(key, same)| {
            at.require(*same, key, "changes in a way that needs a restart")
        })
    }
}

pub(super) fn resolve_paths(
    base: &Path,
    diameter: &mut Diameter,
    etcd: &mut Option<EtcdConfig>,
    dataplanes: &mut Option<Dataplanes>,
) {
    diameter.resolve_paths(base);
    etcd.iter_mut().for_each(|etcd| etcd.resolve_paths(base));
    (dataplanes.iter_mut()).for_each(|all| all.tls.resolve_paths(base));
}
