//! POSIX ACLs in the kernel's encoding, and how they mirror the mode.

use bytes::Bytes;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const ENCODING: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

#[derive(Clone)]
struct Rule {
    tag: u16,
    permissions: u16,
    id: [u8; 4],
}

#[derive(Clone)]
pub struct Acl(Vec<Rule>);

impl Acl {
    /// Setting such a value removes the ACL.
    pub fn is_empty(bytes: &[u8]) -> bool {
        bytes.is_empty() || bytes == ENCODING
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (rules, []) = bytes.strip_prefix(&ENCODING)?.as_chunks::<8>() else { return None };
        let rule = |&[t0, t1, p0, p1, id @ ..]: &[u8; 8]| Rule {
            tag: u16::from_le_bytes([t0, t1]),
            permissions: u16::from_le_bytes([p0, p1]),
            id,
        };
        Some(Self(rules.iter().map(rule).collect())).filter(Self::is_valid)
    }

    fn is_valid(&self) -> bool {
        let is_known = |rule: &Rule| rule.tag.is_power_of_two() && rule.tag <= OTHER;
        let has_names = self.count(USER) + self.count(GROUP) > 0;
        self.0.iter().all(|rule| is_known(rule) && rule.permissions <= 7)
            && self.0.is_sorted_by_key(|rule| rule.tag)
            && [OWNER, OWNING_GROUP, OTHER].iter().all(|&tag| self.count(tag) == 1)
            && (usize::from(has_names)..=1).contains(&self.count(MASK))
    }

    fn count(&self, tag: u16) -> usize {
        self.0.iter().filter(|rule| rule.tag == tag).count()
    }

    pub fn encode(&self) -> Bytes {
        let mut bytes = ENCODING.to_vec();
        for rule in &self.0 {
            bytes.extend(rule.tag.to_le_bytes());
            bytes.extend(rule.permissions.to_le_bytes());
            bytes.extend(rule.id);
        }
        bytes.into()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.count(MASK) > 0
    }

    /// Where in the mode a rule's permissions show, if they do.
    fn shift(tag: u16, is_extended: bool) -> Option<u16> {
        match tag {
            OWNER => Some(6),
            MASK => Some(3),
            OWNING_GROUP if !is_extended => Some(3),
            OTHER => Some(0),
            _ => None,
        }
    }

    /// The nine permission bits.
    pub fn mode(&self) -> u16 {
        let is_extended = self.is_extended();
        let bits = |rule: &Rule| Some(rule.permissions << Self::shift(rule.tag, is_extended)?);
        self.0.iter().filter_map(bits).sum()
    }

    pub fn set_mode(&mut self, mode: u16) {
        let is_extended = self.is_extended();
        for rule in &mut self.0 {
            if let Some(shift) = Self::shift(rule.tag, is_extended) {
                rule.permissions = (mode >> shift) & 7;
            }
        }
    }
}
