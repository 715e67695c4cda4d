//! One suite for both stores, and then what only etcd has to get right.

use std::collections::BTreeMap;
use std::path::Path;

use etcd_client::{Client, Permission};
use mbms_lab::cluster::{Network, Node, SUBJECTS, Service, certify, start_etcd};
use mbms_lab::{require, wait_until};
use tempfile::TempDir;

use super::*;
use crate::config::{BmscConfig, Section};

fn config(folder: &Path, etcd: &str) -> BmscConfig {
    let text = format!("diameter = {{ host = \"bmsc\", realm = \"example\" }}\n{etcd}");
    let mut config: BmscConfig = toml::from_str(&text).unwrap();
    config.resolve_paths(folder);
    config
}

fn put(key: &str, value: &str) -> Change {
    (key.into(), Some(value.into()))
}

/// Waits for the lease of a writer that has crashed, if need be.
fn open(location: &Location) -> (Box<dyn Store>, BTreeMap<String, String>) {
    let claim = || {
        let mut store = location.claim(0).ok()?;
        let records = store.load().ok()?;
        Some((store, records.into_iter().collect()))
    };
    wait_until("the store", claim).unwrap()
}

fn read(location: &Location) -> BTreeMap<String, String> {
    location.read().unwrap().into_iter().collect()
}

fn suite(location: &Location) {
    assert!(read(location).is_empty());
    let (mut store, mut model) = open(location);
    let many = |value: &str| -> Vec<_> {
        (0..9000)
            .map(|key| put(&format!("bearer/{key}"), value))
            .collect()
    };
    let long = "é".repeat(1_500_000);
    let commits = [
        vec![
            put("a", "1"),
            put("b/ü \"x\"", "{\"\u{1f4fb}\":\n2}"),
            put("empty", ""),
        ],
        vec![
            put("a", "2"),
            ("b/ü \"x\"".into(), None),
            ("absent".into(), None),
        ],
        vec![put("a", "3"), ("a".into(), None), put("a", "4")],
        vec![],
        // More operations and more octets than etcd takes in one request.
        many("first"),
        vec![put("long", &long), put("long2", &long[..600_000])],
        vec![put("long", &long[..300_000]), ("long2".into(), None)],
        vec![put("long2", "short")],
    ];
    for changes in commits {
        store.commit(&changes).unwrap();
        for (key, value) in changes {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
        assert!(read(location) == model, "a reader sees each commit");
    }

    let second = location.claim(0).err();
    assert!(
        matches!(second, Some(StoreError::InUse(_) | StoreError::Led(_))),
        "{second:?}"
    );

    std::thread::scope(|scope| {
        let writer = scope.spawn(|| store.commit(&many("second")).unwrap());
        while !writer.is_finished() {
            let mut seen = read(location);
            seen.retain(|key, _| key.starts_with("bearer/"));
            assert!(
                seen.values().all(|value| *value == seen["bearer/0"]),
                "a commit is atomic"
            );
        }
    });
    model.extend(
        many("second")
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?))),
    );

    // As in a crash, the writer does not resign.
    let term = store.mandate().term();
    drop(store);
    let (mut store, found) = open(location);
    assert!(found == model, "the next writer has all that was committed");
    assert!(term.is_none() || store.mandate().term() > term);
    store.commit(&[put("long", "short")]).unwrap();
    assert_eq!(read(location)["long"], "short");
}

#[test]
fn the_suite_on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    suite(&Location::of(&config(folder.path(), ""), folder.path()).unwrap());
}

struct Bed {
    members: Vec<Service>,
    endpoints: Vec<String>,
    client: Node,
    folder: TempDir,
}

impl Bed {
    fn start(members: u8, options: &str) -> Option<Self> {
        if !(require::root()
            && ["etcd", "openssl", "nft"]
                .iter()
                .all(|tool| require::tool(tool)))
        {
            return None;
        }
        let (network, folder) = (Network::new().unwrap(), tempfile::tempdir().unwrap());
        certify(folder.path(), &SUBJECTS).unwrap();
        let (members, endpoints) = start_etcd(&network, folder.path(), members, options).unwrap();
        let client = network.node(21).unwrap();
        Some(Self {
            members,
            endpoints,
            client,
            folder,
        })
    }

    fn config(&self, more: &str) -> BmscConfig {
        let tls = r#"{ certificate = "control.pem", key = "control.key", ca = "ca.pem" }"#;
        let table = format!(
            "[etcd]\nendpoints = {:?}\ntls = {tls}\n{more}",
            self.endpoints
        );
        config(self.folder.path(), &table)
    }

    /// The lease is long, so that a loaded machine cannot end it.
    fn location(&self, more: &str) -> Location {
        Location::of(
            &self.config(&format!("lease = \"5s\"\n{more}")),
            self.folder.path(),
        )
        .unwrap()
    }

    fn administer(&self, work: impl AsyncFnOnce(Client) -> Result<(), etcd_client::Error>) {
        let options = self.config("").etcd_options().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        runtime
            .block_on(async { work(Client::connect(&self.endpoints, options).await?).await })
            .unwrap();
    }
}

#[test]
fn the_suite_on_etcd() {
    let Some(bed) = Bed::start(3, "") else { return };
    bed.client.namespace.run(|| suite(&bed.location("")));
}

#[test]
fn a_deposed_leader_cannot_write_although_it_has_not_noticed() {
    let Some(bed) = Bed::start(1, "") else { return };
    bed.client.namespace.run(|| {
        let location = bed.location("");
        let (mut old, _) = open(&location);
        bed.administer(async |mut etcd| etcd.delete("/mbms/control/leader", None).await.map(drop));
        let mut new = location.claim(40).unwrap();
        assert_eq!(new.mandate().term(), Some(41));
        assert_eq!(old.mandate().standing(), Standing::Leading);
        assert!(matches!(
            old.commit(&[put("old", "1")]),
            Err(StoreError::Unavailable(_))
        ));
        assert_eq!(old.mandate().standing(), Standing::Deposed);
        new.commit(&[put("new", "1")]).unwrap();
        assert_eq!(read(&location).into_keys().collect::<Vec<_>>(), ["new"]);
    });
}

#[test]
fn a_commit_outlasts_a_member_that_falls_silent() {
    let Some(bed) = Bed::start(3, "") else { return };
    bed.client.namespace.run(|| {
        let location = bed.location("");
        let (mut store, _) = open(&location);
        bed.client
            .cut_off(&bed.members[0].node.address.to_string())
            .unwrap();
        store.commit(&[put("a", "1")]).unwrap();
        assert_eq!(read(&location)["a"], "1");
    });
}

#[test]
fn a_full_etcd_refuses_exactly_the_commits_that_it_does_not_make() {
    let Some(bed) = Bed::start(1, "--quota-backend-bytes 1000000") else {
        return;
    };
    bed.client.namespace.run(|| {
        let location = bed.location("");
        let (mut store, _) = open(&location);
        let value = "x".repeat(50_000);
        let mut outcomes = (0..1000).map(|key| store.commit(&[put(&key.to_string(), &value)]));
        let made = outcomes.position(|outcome| matches!(outcome, Err(StoreError::Failed { .. })));
        assert_eq!(made, Some(read(&location).len()));
        assert_eq!(store.mandate().standing(), Standing::Leading);
    });
}

#[test]
fn a_password_and_the_rights_to_our_prefix_are_enough() {
    let Some(bed) = Bed::start(1, "--bcrypt-cost 4 --auth-token-ttl 1") else {
        return;
    };
    bed.client.namespace.run(|| {
        bed.administer(async |mut etcd| {
            for name in ["root", "mbms"] {
                etcd.user_add(name, "secret word", None).await?;
                etcd.role_add(name).await?;
                etcd.user_grant_role(name, name).await?;
            }
            etcd.role_grant_permission("mbms", Permission::read_write("/mbms/").with_prefix())
                .await?;
            etcd.auth_enable().await.map(drop)
        });
        let with_password = |text| {
            std::fs::write(bed.folder.path().join("password"), text).unwrap();
            bed.location("user = \"mbms\"\npassword_file = \"password\"")
        };
        let refusal = with_password("guess").read().unwrap_err().to_string();
        assert!(refusal.contains("authentication failed"), "{refusal}");
        let location = with_password("secret word\r\n");
        let (mut store, _) = open(&location);
        // Lets the writer's token expire.
        std::thread::sleep(std::time::Duration::from_millis(2500));
        store.commit(&[put("a", "1")]).unwrap();
        assert_eq!(read(&location)["a"], "1");
    });
}
