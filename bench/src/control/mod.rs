//! The control plane, with real processes: the `mbms` that lies beside this program.

mod activations;
mod takeover;

use std::path::PathBuf;

use anyhow::{Context, Result};

pub(crate) use self::activations::activations;
pub(crate) use self::takeover::takeover;

/// The binary, and its folder. That is on a real disk, where /tmp may make fsync free.
fn mbms_and_scratch() -> Result<(PathBuf, PathBuf)> {
    let mbms = std::env::current_exe()?.with_file_name("mbms");
    let folder = mbms.parent().context("the program has no folder")?.into();
    Ok((mbms, folder))
}

/// Runs the rounds, and gives the samples of each figure.
fn repeat<const N: usize>(
    rounds: usize,
    mut round: impl FnMut() -> Result<[f64; N]>,
) -> Result<[Vec<f64>; N]> {
    let results = (0..rounds).map(|_| round()).collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|figure| {
        results.iter().map(|result| result[figure]).collect()
    }))
}
