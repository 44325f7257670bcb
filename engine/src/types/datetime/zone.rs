//! Time zones.
//!
//! The rules come from the copy of the IANA database built into the binary, never from the host, so
//! that every node converts alike. Offsets here are seconds east of Greenwich.

use std::sync::LazyLock;

use jiff::tz::{AmbiguousOffset, TimeZoneDatabase};

use super::calendar::DAYS_PER_CYCLE;
use super::tokens::{self, Fault, Parsed};
use super::{Civil, MICROS_PER_DAY, MICROS_PER_SECOND, Timestamp, output};
use crate::error::{Error, Result};
use crate::types::{Text, text};

static DATABASE: LazyLock<TimeZoneDatabase> = LazyLock::new(TimeZoneDatabase::bundled);

const MAX_OFFSET_SECONDS: i64 = 168 * 3600 - 1;
const MAX_WRITTEN_OFFSET_HOURS: i64 = 15;

/// The abbreviations that input may use, by their offset in minutes.
const ABBREVIATIONS: &[(i64, &str)] = &[
    (-600, "hst"),
    (-540, "akst"),
    (-480, "pst akdt"),
    (-420, "mst pdt"),
    (-360, "cst mdt"),
    (-300, "est cdt cot pet"),
    (-240, "ast edt bot"),
    (-210, "nst"),
    (-180, "adt brt uyt"),
    (-150, "ndt"),
    (-120, "brst"),
    (0, "utc ut uct gmt z zulu wet"),
    (60, "cet met mez bst wat wetdst"),
    (120, "eet cest mest mesz metdst cetdst sast ist"),
    (180, "eest eetdst eat idt"),
    (210, "irt"),
    (240, "msd"),
    (300, "pkt"),
    (345, "npt"),
    (390, "mmt"),
    (420, "ict"),
    (480, "hkt pht myt awst"),
    (540, "jst kst"),
    (570, "acst"),
    (600, "aest"),
    (630, "acdt"),
    (660, "aedt"),
    (720, "nzst nzt"),
    (780, "nzdt"),
];

/// Abbreviations whose offset has changed over the years.
const SHIFTING_ABBREVIATIONS: &[(&str, &str)] =
    &[("msk", "Europe/Moscow"), ("sgt", "Asia/Singapore"), ("vet", "America/Caracas")];

#[derive(Clone, Debug)]
pub struct TimeZone {
    name: Text,
    rules: Rules,
}

#[derive(Clone, Debug)]
enum Rules {
    Fixed { offset_seconds: i64, abbreviation: Text },
    Varying(jiff::tz::TimeZone),
}

impl TimeZone {
    pub const fn utc() -> Self {
        let abbreviation = Text::new_inline("UTC");
        Self { name: Text::new_inline("UTC"), rules: Rules::Fixed { offset_seconds: 0, abbreviation } }
    }

    /// A zone that is always this far east, named in POSIX's way: `<+02>-02`.
    pub fn fixed(offset_seconds: i64) -> Option<Self> {
        if offset_seconds.unsigned_abs() > MAX_OFFSET_SECONDS.unsigned_abs() {
            return None;
        }
        let mut east = Vec::new();
        output::write_offset(offset_seconds, &mut east);
        let abbreviation = Text::new(String::from_utf8_lossy(&east));
        let name =
            format!("<{abbreviation}>{}{}", if offset_seconds < 0 { '+' } else { '-' }, &abbreviation[1..]);
        Some(Self { name: name.into(), rules: Rules::Fixed { offset_seconds, abbreviation } })
    }

    /// Reads a value of the `TimeZone` setting: a number of hours east, or a name.
    pub fn from_setting(setting: &str) -> Option<Self> {
        match setting.parse::<f64>() {
            Ok(hours) if hours.is_finite() => Self::fixed((hours * 3600.0) as i64),
            _ => Self::from_name(setting),
        }
    }

    /// Reads the zone of AT TIME ZONE, or of a literal: an abbreviation, or a name.
    pub fn lookup(name: &str) -> Result<Self> {
        let zone = Self::from_abbreviation(name).or_else(|| Self::from_name(name));
        zone.ok_or_else(|| Error::invalid_parameter(format!("time zone \"{name}\" not recognized")))
    }

    /// Reads an ISO 8601 offset, such as `+05:30`, which counts east.
    pub fn from_offset(offset: &str) -> Result<Self> {
        let (negative, body) = text::split_sign(offset);
        Self::from_offset_fields(negative, body)
            .map_err(|_| Error::invalid_parameter(format!("numeric time zone \"{offset}\" out of range")))
    }

    /// Reads `h`, `hhmm`, `h:m` or `h:m:s`.
    pub(super) fn from_offset_fields(negative: bool, body: &str) -> Parsed<Self> {
        let mut fields = body.splitn(3, ':').map(tokens::integer);
        let (hours, minutes, seconds) = match (fields.next().ok_or(Fault::Syntax)??, fields.next()) {
            (packed, None) if body.len() > 2 => (packed / 100, packed % 100, 0),
            (hours, minutes) => (hours, minutes.unwrap_or(Ok(0))?, fields.next().unwrap_or(Ok(0))?),
        };
        if hours > MAX_WRITTEN_OFFSET_HOURS || minutes > 59 || seconds > 59 {
            return Err(Fault::OffsetRange);
        }
        let seconds = (hours * 60 + minutes) * 60 + seconds;
        Self::fixed(if negative { -seconds } else { seconds }).ok_or(Fault::OffsetRange)
    }

    fn from_abbreviation(name: &str) -> Option<Self> {
        if let Some((_, zone)) =
            SHIFTING_ABBREVIATIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
        {
            return Self::from_name(zone);
        }
        let is_listed = |names: &str| names.split(' ').any(|known| known.eq_ignore_ascii_case(name));
        let (minutes, _) = ABBREVIATIONS.iter().find(|(_, names)| is_listed(names))?;
        Self::fixed(minutes * 60)
    }

    /// Reads an IANA name, or a POSIX rule such as `UTC+3`, whose offset is to the *west*.
    fn from_name(name: &str) -> Option<Self> {
        if name.eq_ignore_ascii_case("utc") {
            return Some(Self::utc());
        }
        if let Ok(zone) = DATABASE.get(name) {
            return Some(Self { name: zone.iana_name()?.into(), rules: Rules::Varying(zone) });
        }
        let name = name.to_ascii_uppercase();
        let rules = Self::fixed_posix_rule(&name).or_else(|| {
            // A rule that names summer time but not its dates takes those of the United States.
            let rule = if name.contains(',') { name.clone() } else { format!("{name},M3.2.0,M11.1.0") };
            jiff::tz::TimeZone::posix(&rule).ok().map(Rules::Varying)
        })?;
        Some(Self { name: name.into(), rules })
    }

    fn fixed_posix_rule(rule: &str) -> Option<Rules> {
        let (abbreviation, offset) = match rule.strip_prefix('<') {
            Some(quoted) => quoted.split_once('>')?,
            None => rule.split_at(rule.find(|character: char| !character.is_ascii_alphabetic())?),
        };
        let (east, offset) = text::split_sign(offset);
        let mut fields = offset.split(':');
        let mut seconds = 0;
        for ((unit, limit), field) in [(3600, 168), (60, 60), (1, 60)].into_iter().zip(fields.by_ref()) {
            seconds +=
                unit * field.parse::<i64>().ok().filter(|count| text::is_digits(field) && *count < limit)?;
        }
        let offset_seconds = if east { seconds } else { -seconds };
        fields.next().is_none().then(|| Rules::Fixed { offset_seconds, abbreviation: abbreviation.into() })
    }

    /// The name that SHOW gives.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn varies(&self) -> bool {
        matches!(self.rules, Rules::Varying(_))
    }

    /// The names of the database.
    pub fn names() -> Vec<String> {
        let mut names: Vec<_> = DATABASE.available().map(|name| name.to_string()).collect();
        names.sort();
        names
    }

    /// Whether summer time holds at an instant.
    pub fn is_shifted(&self, instant: Timestamp) -> bool {
        matches!(&self.rules, Rules::Varying(zone) if zone.to_offset_info(to_jiff(instant.0.into())).dst().is_dst())
    }

    pub fn offset_seconds(&self, instant: Timestamp) -> i64 {
        match &self.rules {
            Rules::Fixed { offset_seconds, .. } => *offset_seconds,
            Rules::Varying(zone) => zone.to_offset(to_jiff(instant.0.into())).seconds().into(),
        }
    }

    pub fn abbreviation(&self, instant: Timestamp) -> Text {
        match &self.rules {
            Rules::Fixed { abbreviation, .. } => abbreviation.clone(),
            Rules::Varying(zone) => zone.to_offset_info(to_jiff(instant.0.into())).abbreviation().into(),
        }
    }

    /// What the zone's clocks show at an instant. At the ends of time it may be just out of range.
    pub fn reading(&self, instant: Timestamp) -> Timestamp {
        match instant.is_finite() {
            true => Timestamp(instant.0 + self.offset_seconds(instant) * MICROS_PER_SECOND),
            false => instant,
        }
    }

    /// [`Self::reading`], as a valid `timestamp`.
    pub fn to_local(&self, instant: Timestamp) -> Result<Timestamp> {
        Timestamp::from_raw(self.reading(instant).0)
    }

    pub fn to_instant(&self, local: Timestamp) -> Result<Timestamp> {
        if local.is_finite() { self.instant_at(0, local.0) } else { Ok(local) }
    }

    /// When the zone's clocks show a time on a day. A reading that they skip is taken at the earlier
    /// offset and one that they repeat at the later, so both normally count as standard time.
    pub fn instant_at(&self, days: i64, micros: i64) -> Result<Timestamp> {
        let local = i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(micros);
        let offset_seconds = match &self.rules {
            Rules::Fixed { offset_seconds, .. } => *offset_seconds,
            Rules::Varying(zone) => {
                let reading = jiff::tz::TimeZone::UTC.to_datetime(to_jiff(local));
                let (AmbiguousOffset::Unambiguous { offset }
                | AmbiguousOffset::Gap { before: offset, .. }
                | AmbiguousOffset::Fold { after: offset, .. }) =
                    zone.to_ambiguous_timestamp(reading).offset();
                offset.seconds().into()
            }
        };
        Timestamp::new(local - i128::from(offset_seconds * MICROS_PER_SECOND))
    }
}

/// Brings a time within `jiff`'s years. The far future repeats with the calendar's cycle, and the far
/// past has no transitions.
fn to_jiff(micros: i128) -> jiff::Timestamp {
    let start_of = |year| i128::from(Civil::new_year(year).days() * MICROS_PER_DAY);
    let micros = match micros - start_of(9000) {
        beyond @ 0.. => start_of(9000) + beyond % i128::from(DAYS_PER_CYCLE * MICROS_PER_DAY),
        _ => micros.max(start_of(-9000)),
    };
    let seconds = (micros as i64 - Timestamp::UNIX_EPOCH.0).div_euclid(MICROS_PER_SECOND);
    jiff::Timestamp::from_second(seconds).expect("the year is between -9000 and 9400")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_named_and_signed_as_in_postgresql() {
        for (setting, name, offset_seconds) in [
            ("utc", "UTC", 0),
            ("europe/paris", "Europe/Paris", 3600),
            ("-7", "<-07>+07", -25_200),
            ("5.5", "<+05:30>-05:30", 19_800),
            ("GMT+05:00", "GMT+05:00", -18_000),
            ("+02:00", "+02:00", -7200),
            ("cst7cdt", "CST7CDT", -25_200),
        ] {
            let zone = TimeZone::from_setting(setting).unwrap();
            assert_eq!((zone.name(), zone.offset_seconds(Timestamp(0))), (name, offset_seconds));
        }
        for setting in ["", "Mars/Olympus", "200", "UTC+1:2:3:4", "../etc/passwd"] {
            assert!(TimeZone::from_setting(setting).is_none(), "{setting}");
        }
    }
}
