//! The base protocol's messages, and the checks that every request passes (RFC 6733 5, 6).

use std::net::IpAddr;

use super::{Application, Destination, Peer, Settings};
use crate::codec::dictionary::{
    ACCT_APPLICATION_ID, AUTH_APPLICATION_ID, AUTH_SESSION_STATE, DESTINATION_HOST,
    DESTINATION_REALM, Definition, HOST_IP_ADDRESS, INBAND_SECURITY_ID, ORIGIN_HOST, ORIGIN_REALM,
    ORIGIN_STATE_ID, PRODUCT_NAME, RESTART_COUNTER, SESSION_ID, SUPPORTED_VENDOR_ID, THREE_GPP,
    VENDOR_ID, VENDOR_SPECIFIC_APPLICATION_ID,
};
use crate::codec::{Avp, Avps, Fault, Message, ResultCode};

pub(super) const BASE: u32 = 0;
pub(super) const CAPABILITIES_EXCHANGE: u32 = 257;
pub(super) const DEVICE_WATCHDOG: u32 = 280;
pub(super) const DISCONNECT_PEER: u32 = 282;

const RELAY: u32 = 0xffff_ffff;
const NO_STATE_MAINTAINED: u32 = 1;
const NO_INBAND_SECURITY: u32 = 0;
/// RFC 6733 5.3.3: zero says that the field is to be ignored.
const NO_VENDOR: u32 = 0;
const MAX_IDENTITY_LEN: usize = 255;
const MAX_SESSION_ID_LEN: usize = 1024;

pub(super) fn origin(settings: &Settings) -> Avps {
    Avps::default()
        .with(&ORIGIN_HOST, &settings.host)
        .with(&ORIGIN_REALM, &settings.realm)
}

pub(super) fn origin_and_state(settings: &Settings) -> Avps {
    origin(settings).with(&ORIGIN_STATE_ID, &settings.restart_counter)
}

/// The body of a CER or a CEA.
pub(super) fn capabilities(settings: &Settings, local: IpAddr) -> Avps {
    let ids: Vec<u32> = settings
        .applications
        .iter()
        .map(|application| application.id)
        .collect();
    let specific = |id| {
        Avps::default()
            .with(&VENDOR_ID, &THREE_GPP)
            .with(&AUTH_APPLICATION_ID, id)
    };
    origin_and_state(settings)
        .with(&HOST_IP_ADDRESS, &local.to_canonical())
        .with(&VENDOR_ID, &NO_VENDOR)
        .with(&PRODUCT_NAME, &"mbms".to_owned())
        .with(&SUPPORTED_VENDOR_ID, &THREE_GPP)
        // Some stacks look for the application here only.
        .with(&AUTH_APPLICATION_ID, &ids)
        .with(
            &VENDOR_SPECIFIC_APPLICATION_ID,
            &ids.iter().map(specific).collect::<Vec<_>>(),
        )
}

/// Who sent a CER or a CEA.
pub(super) fn introduced(message: &Message) -> Result<Peer, Fault> {
    let avps = &message.avps;
    Ok(Peer {
        host: text(avps, &ORIGIN_HOST, MAX_IDENTITY_LEN)?.to_ascii_lowercase(),
        realm: text(avps, &ORIGIN_REALM, MAX_IDENTITY_LEN)?,
        origin_state_id: avps.peek(&ORIGIN_STATE_ID),
        restart_counter: avps.peek(&RESTART_COUNTER),
    })
}

/// Whether a CER or a CEA has an application and a kind of security in common with us.
pub(super) fn agree(settings: &Settings, message: &Message, tls: bool) -> Result<(), Fault> {
    let avps = &message.avps;
    let mut offered: Vec<u32> = Vec::new();
    for list in avps
        .get::<Vec<Avps>>(&VENDOR_SPECIFIC_APPLICATION_ID)?
        .iter()
        .chain([avps])
    {
        offered.extend(list.get::<Vec<u32>>(&AUTH_APPLICATION_ID)?);
        offered.extend(list.get::<Vec<u32>>(&ACCT_APPLICATION_ID)?);
    }
    let ours: Vec<u32> = settings
        .applications
        .iter()
        .map(|application| application.id)
        .collect();
    if !offered.iter().any(|id| *id == RELAY || ours.contains(id)) {
        let wanted = format!("the applications here are {ours:?}");
        return Err(Fault::new(ResultCode::NO_COMMON_APPLICATION, wanted));
    }
    let security: Vec<u32> = avps.get(&INBAND_SECURITY_ID)?;
    if !tls && !security.is_empty() && !security.contains(&NO_INBAND_SECURITY) {
        let rule = "TLS must begin before the CER, on a port of its own";
        return Err(Fault::new(ResultCode::NO_COMMON_SECURITY, rule));
    }
    Ok(())
}

fn text(avps: &Avps, definition: &Definition, max_len: usize) -> Result<String, Fault> {
    let text: String = avps.get(definition)?;
    if (1..=max_len).contains(&text.len()) {
        Ok(text)
    } else {
        let rule = format!("must have 1 to {max_len} octets");
        Err(Fault::invalid_value(&Avp::new(definition, &text), &rule))
    }
}

/// Whether a request is well formed, of a command that we serve, and for us.
pub(super) fn screen(settings: &Settings, request: &Message) -> Result<(), Fault> {
    let refuse = |code, reason: String| Err(Fault::new(code, reason));
    if request.has_error_bit() {
        return refuse(
            ResultCode::INVALID_HEADER_BITS,
            "a request has no E bit".into(),
        );
    }
    let id = request.application;
    let served = match settings
        .applications
        .iter()
        .find(|application| application.id == id)
    {
        Some(application) => application.serves,
        None if id == BASE => &[CAPABILITIES_EXCHANGE, DEVICE_WATCHDOG, DISCONNECT_PEER],
        None => {
            return refuse(
                ResultCode::APPLICATION_UNSUPPORTED,
                format!("application {id} is not served"),
            );
        }
    };
    if !served.contains(&request.command) {
        return refuse(
            ResultCode::COMMAND_UNSUPPORTED,
            format!("command {} is not served", request.command),
        );
    }
    let avps = &request.avps;
    avps.check()?;
    introduced(request)?;
    if id == BASE {
        return Ok(());
    }
    text(avps, &SESSION_ID, MAX_SESSION_ID_LEN)?;
    let is_us = |host: &String| host.eq_ignore_ascii_case(&settings.host);
    if request.route().iter().any(is_us) {
        return refuse(
            ResultCode::LOOP_DETECTED,
            "the request has been here before".into(),
        );
    }
    let realm: String = avps.get(&DESTINATION_REALM)?;
    match avps.get::<Option<String>>(&DESTINATION_HOST)? {
        Some(host) if !is_us(&host) => refuse(
            ResultCode::UNABLE_TO_DELIVER,
            format!("this is {}, and no relay", settings.host),
        ),
        None if !realm.eq_ignore_ascii_case(&settings.realm) => refuse(
            ResultCode::REALM_NOT_SERVED,
            format!("the realm here is {}", settings.realm),
        ),
        _ => Ok(()),
    }
}

/// What every request of an application begins with.
pub(super) fn request_avps(
    settings: &Settings,
    application: &Application,
    session_id: String,
    to: &Destination,
) -> Avps {
    Avps::default()
        .with(&SESSION_ID, &session_id)
        .with(&AUTH_APPLICATION_ID, &application.id)
        .with(
            &AUTH_SESSION_STATE,
            &application.stateless.then_some(NO_STATE_MAINTAINED),
        )
        .then(origin_and_state(settings))
        .with(&DESTINATION_REALM, &to.realm)
        .with(&DESTINATION_HOST, &to.host)
}

pub(super) fn answer(
    settings: &Settings,
    request: &Message,
    code: ResultCode,
    body: Avps,
) -> Message {
    let mut common = Avps::default();
    if settings
        .applications
        .iter()
        .any(|served| served.id == request.application && served.stateless)
    {
        common = common
            .with(&AUTH_APPLICATION_ID, &request.application)
            .with(&AUTH_SESSION_STATE, &NO_STATE_MAINTAINED);
    }
    request.answer(code, common.then(origin_and_state(settings)).then(body))
}

pub(super) fn refusal(settings: &Settings, request: &Message, fault: &Fault) -> Message {
    let counter = settings
        .restart_counter
        .filter(|_| request.application != BASE);
    answer(
        settings,
        request,
        fault.code,
        fault.details().with(&RESTART_COUNTER, &counter),
    )
}
