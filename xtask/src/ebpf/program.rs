//! What a BPF object does, apart from names and line numbers.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use object::{Architecture, Object, ObjectSection, ObjectSymbol, RelocationTarget, SectionKind};

/// The sections that the kernel gets: code, map definitions, constants and the licence.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Program(BTreeMap<String, Section>);

#[derive(Debug, Default, PartialEq, Eq)]
struct Section {
    size: u64,
    data: Vec<u8>,
    /// For each offset that the loader patches, the section and the offset that it refers to.
    references: BTreeMap<u64, (String, u64)>,
    /// The names by which the data plane finds programs, maps and settings, with their offsets.
    exports: BTreeMap<String, u64>,
}

impl Program {
    /// Fails unless `bytes` is a BPF object with an XDP program in it.
    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let file = object::File::parse(bytes)?;
        ensure!(file.architecture() == Architecture::Bpf, "not a BPF object");
        let mut sections = BTreeMap::new();
        for section in file.sections() {
            use SectionKind::{Data, ReadOnlyData, ReadOnlyString, Text, UninitializedData};
            let name = section.name()?;
            // Such maps are defined by their BTF, which this comparison leaves out.
            ensure!(name != ".maps", "BTF-defined maps cannot be compared");
            if let Text | Data | ReadOnlyData | ReadOnlyString | UninitializedData = section.kind()
            {
                sections.insert(name.to_owned(), Section::parse(&file, &section)?);
            }
        }
        let is_xdp = |(name, code): (&String, &Section)| name.starts_with("xdp") && code.size > 0;
        ensure!(sections.iter().any(is_xdp), "it holds no XDP program");
        Ok(Self(sections))
    }

    /// The name of a section that the two do not have alike.
    pub(super) fn first_difference<'a>(&'a self, other: &'a Self) -> Option<&'a String> {
        let mut names = self.0.keys().chain(other.0.keys());
        names.find(|&name| self.0.get(name) != other.0.get(name))
    }
}

impl Section {
    fn parse(file: &object::File, section: &object::Section) -> Result<Self> {
        let mut parsed = Self {
            size: section.size(),
            data: section.data()?.to_vec(),
            ..Self::default()
        };
        for (offset, relocation) in section.relocations() {
            let RelocationTarget::Symbol(index) = relocation.target() else {
                bail!("a relocation has no symbol");
            };
            let symbol = file.symbol_by_index(index)?;
            let place = match symbol.section_index() {
                Some(index) => file.section_by_index(index)?.name()?,
                None => symbol.name()?,
            };
            (parsed.references).insert(offset, (place.to_owned(), symbol.address()));
        }
        for symbol in file.symbols() {
            if symbol.is_global() && symbol.section_index() == Some(section.index()) {
                (parsed.exports).insert(symbol.name()?.to_owned(), symbol.address());
            }
        }
        Ok(parsed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn committed() -> Vec<u8> {
        std::fs::read(crate::shell::root().join(crate::ebpf::OBJECT)).unwrap()
    }

    /// The section that differs once the last octet of the one named has been changed.
    fn difference_after_changing(name: &str) -> Option<String> {
        let mut bytes = committed();
        let file = object::File::parse(&*bytes).unwrap();
        let (start, size) = file.section_by_name(name).unwrap().file_range().unwrap();
        bytes[(start + size - 1) as usize] ^= 1;
        let [changed, original] = [bytes, committed()].map(|each| Program::parse(&each).unwrap());
        changed.first_difference(&original).cloned()
    }

    #[test]
    fn code_and_maps_count_but_line_numbers_do_not() {
        assert_eq!(difference_after_changing("xdp").unwrap(), "xdp");
        assert_eq!(difference_after_changing("maps").unwrap(), "maps");
        assert_eq!(difference_after_changing(".BTF.ext"), None);
    }

    #[test]
    fn what_holds_no_program_is_refused() {
        let mut without_sections = committed()[..64].to_vec();
        without_sections[40..48].fill(0);
        let error = Program::parse(&without_sections).unwrap_err();
        assert_eq!(error.to_string(), "it holds no XDP program");
        assert!(Program::parse(&[]).is_err());
        assert!(Program::parse(&std::fs::read("/proc/self/exe").unwrap()).is_err());
    }
}
