//! From the configuration to what Diameter needs: sockets, certificates and dictionaries.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::PoisonError;

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use wildmatch::WildMatch;

use super::radius;
use crate::catalog::Catalog;
use crate::config::{Config, TlsFiles};
use crate::diameter::{Dictionary, Node, PeerRule, Tls, credit};
use crate::files::{self, FileError};
use crate::mediation::{ClientRule, Clients, Emergencies, Settings};

const BACKLOG: i32 = 1024;

/// `[::]` takes IPv4 too, unless `only_v6` leaves that to another listener.
pub(super) fn listen(address: SocketAddr, only_v6: bool) -> Result<TcpListener> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(only_v6)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    bind().with_context(|| format!("cannot listen on {address}"))
}

pub(crate) fn node(config: &Config) -> Node {
    Node {
        host: config.node.host.0.clone(),
        realm: config.node.realm.0.clone(),
        application: credit::APPLICATION,
        accounting: true,
        aliases: config.diameter.aliases.iter().map(|alias| alias.0.clone()).collect(),
        watchdog: config.diameter.watchdog(),
    }
}

pub(super) fn http_tls(config: &Config) -> Result<Option<tokio_rustls::TlsAcceptor>> {
    let load =
        config.http.tls.as_ref().map(|tls| Tls::for_anyone(&tls.certificate_file, &tls.key_file));
    load.transpose().map_err(|cause| anyhow!(cause))
}

pub(super) fn tls(files: &TlsFiles) -> Result<Tls> {
    Tls::load(&files.certificate_file, &files.key_file, &files.ca_file)
        .map_err(|cause| anyhow!(cause))
}

fn dictionary(named: &[PathBuf]) -> Result<Dictionary> {
    let mut paths = Vec::new();
    for path in named {
        let first = paths.len();
        match std::fs::read_dir(path) {
            Ok(folder) => paths.extend(
                folder
                    .flatten()
                    .map(|entry| entry.path())
                    .filter(|path| path.extension().is_some_and(|end| end == "xml")),
            ),
            Err(_) => paths.push(path.clone()),
        }
        paths[first..].sort();
    }
    let texts: Vec<_> =
        paths.iter().map(|path| files::text::read(path)).collect::<Result<_, _>>()?;
    Ok(Dictionary::built_in()
        .clone()
        .extended(&texts)
        .map_err(|(file, line, cause)| FileError::at(&paths[file], line, cause))?)
}

pub(super) fn settings(config: &Config) -> Result<Settings> {
    Ok(Settings {
        currency: config.node.currency,
        strict: config.diameter.strict,
        numbering: config.numbering.clone(),
        dictionary: dictionary(&config.diameter.dictionaries)?,
        selectors: Vec::new().into(),
        radius: radius::dictionary(config)?,
        radius_selectors: Default::default(),
        emergencies: Emergencies::new(config.charging.validity()),
        low_balance: config.charging.low_balance,
        failure_handling: config.charging.failure_handling.map(|handling| handling as u32),
        session_failover: config.charging.session_failover,
        debit_failure_handling: config.charging.debit_failure_handling.map(|own| own as u32),
        clients: clients(config),
        peers_without_credits: peers_without_credits(config),
        plain_partners: (config.federation.peer.iter().filter(|peer| peer.is_plain()))
            .map(|peer| (peer.realm(), peer.currency.unwrap_or(config.node.currency)))
            .collect(),
    })
}

fn clients(config: &Config) -> Clients {
    let rules = config.diameter.peer.iter().map(|peer| ClientRule {
        host: WildMatch::new_case_insensitive(peer.host.get_ref()),
        from: peer.from.as_ref().map(|from| from.0),
        is_dialled: peer.connect.is_some(),
        needs: peer.needs(),
    });
    Clients::new(rules.collect())
}

/// Only the name of each rule counts, so that it also covers a peer that we dial.
fn peers_without_credits(config: &Config) -> Vec<PeerRule> {
    let peers = config.diameter.peer.iter().filter(|peer| peer.refund_credits == Some(false));
    peers.map(|peer| PeerRule::new(peer.host.get_ref(), IpNet::default(), peer.tls)).collect()
}

/// Has the AVPs read that the catalog matches on, if the dictionaries know them all.
pub(super) fn select_avps(catalog: &Catalog, settings: &Settings) -> Result<()> {
    for (name, place) in &catalog.avps {
        let selector = settings.dictionary.selector(name);
        if let Some(own) = settings.radius.find(name) {
            settings
                .radius_selectors
                .write()
                .unwrap_or_else(PoisonError::into_inner)
                .insert(name.clone(), own.clone());
            if selector.is_err() {
                continue;
            }
        }
        settings.select(
            name,
            selector.map_err(|unknown| {
                place.because(format!(
                    "no dictionary has the AVP {unknown:?}; add one to diameter.dictionaries"
                ))
            })?,
        );
    }
    Ok(())
}
