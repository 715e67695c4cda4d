//! The terminal's alternate screen, and its keys.

use std::io::{self, Write};

use console::{Key, Term};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};
use tokio::sync::mpsc;

/// To the alternate screen, without a cursor and without wrapping long lines.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[2K";

/// A drop gives the terminal back as it was.
pub(super) struct Screen {
    modes: Termios,
}

pub(super) fn ends(key: &Key) -> bool {
    matches!(key, Key::Char('q' | 'Q') | Key::Escape | Key::CtrlC)
}

impl Screen {
    /// The keys end with the input, or with one that [`ends`] the program.
    pub(super) fn open() -> io::Result<(Self, mpsc::UnboundedReceiver<Key>)> {
        let modes = tcgetattr(io::stdin())?;
        let mut quiet = modes.clone();
        quiet.local_flags -= LocalFlags::ECHO | LocalFlags::ICANON;
        tcsetattr(io::stdin(), SetArg::TCSANOW, &quiet)?;
        let screen = Self { modes };
        write(ENTER)?;

        let (sender, keys) = mpsc::unbounded_channel();
        std::thread::spawn(move || {
            // Another read would change the modes again, perhaps after they have been restored.
            while let Ok(key) = Term::stdout().read_key_raw() {
                let is_last = ends(&key);
                if sender.send(key).is_err() || is_last {
                    break;
                }
            }
        });
        Ok((screen, keys))
    }

    pub(super) fn rows(&self) -> usize {
        Term::stdout().size().0.into()
    }

    /// Replaces what is shown.
    pub(super) fn show(&self, lines: &[String]) -> io::Result<()> {
        let (rows, columns) = Term::stdout().size();
        let row = |index| {
            let line = lines.get(index).map_or("", String::as_str);
            format!(
                "{CLEAR_LINE}{}",
                console::truncate_str(line, columns.into(), ">")
            )
        };
        let rows: Vec<_> = (0..usize::from(rows)).map(row).collect();
        write(&format!("{HOME}{}", rows.join("\r\n")))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = write(LEAVE);
        _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.modes);
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}
