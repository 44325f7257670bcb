//! Functions and operators on `inet`, which a `cidr` is converted to.

use super::registry::Registry;
use crate::error::{Error, Result};
use crate::types::Type::{Bool, Cidr, Inet, Int4, Int8, Text};
use crate::types::{Network, Value};

pub(super) fn register(r: &mut Registry) {
    let (one, pair) = (&[Inet], &[Inet, Inet]);
    r.scalar(">>=", pair, Bool, |a, _| holds(a, |x, y| x.contains(y)));
    r.scalar("<<=", pair, Bool, |a, _| holds(a, |x, y| y.contains(x)));
    r.scalar(">>", pair, Bool, |a, _| holds(a, |x, y| x.contains(y) && !y.contains(x)));
    r.scalar("<<", pair, Bool, |a, _| holds(a, |x, y| y.contains(x) && !x.contains(y)));
    r.scalar("&&", pair, Bool, |a, _| holds(a, |x, y| x.contains(y) || y.contains(x)));
    r.scalar("inet_same_family", pair, Bool, |a, _| holds(a, |x, y| x.width_bits() == y.width_bits()));

    r.scalar("host", one, Text, |a, _| part(a, |x| x.host().to_string()));
    r.scalar("abbrev", one, Text, |a, _| part(a, |x| x.to_string()));
    r.scalar("abbrev", &[Cidr], Text, |a, _| part(a, abbreviated));
    r.scalar("masklen", one, Int4, |a, _| part(a, |x| i64::from(x.prefix_bits())));
    r.scalar("family", one, Int4, |a, _| part(a, |x| if x.address.is_ipv4() { 4 } else { 6 }));
    r.scalar("network", one, Cidr, |a, _| part(a, |x| x.to_type(Cidr)));
    r.scalar("broadcast", one, Inet, |a, _| part(a, |x| x.with_bits(x.bits() | !x.mask())));
    r.scalar("netmask", one, Inet, |a, _| part(a, |x| x.with_bits(x.mask()).host()));
    r.scalar("hostmask", one, Inet, |a, _| part(a, |x| x.with_bits(!x.mask()).host()));
    r.scalar("~", one, Inet, |a, _| part(a, |x| x.with_bits(!x.bits())));
    for ty in [Inet, Cidr] {
        r.scalar("set_masklen", &[ty, Int4], ty, |a, _| {
            let (old, bits) = (a[0].as_network()?, a[1].as_int()?);
            let new = Network::new(old.address, if bits == -1 { old.width_bits().into() } else { bits });
            let new = new.ok_or_else(|| Error::invalid_parameter(format!("invalid mask length: {bits}")))?;
            Ok(new.to_type(old.data_type()).into())
        });
    }

    r.scalar("&", pair, Inet, |a, _| combine(a, "AND", |x, y| x & y));
    r.scalar("|", pair, Inet, |a, _| combine(a, "OR", |x, y| x | y));
    r.scalar("+", &[Inet, Int8], Inet, |a, _| moved(&a[0], a[1].as_int()?.into()));
    r.scalar("+", &[Int8, Inet], Inet, |a, _| moved(&a[1], a[0].as_int()?.into()));
    r.scalar("-", &[Inet, Int8], Inet, |a, _| moved(&a[0], -i128::from(a[1].as_int()?)));
    r.scalar("-", pair, Int8, |a, _| {
        let (x, y) = of_one_family(a, "subtract")?;
        let distance = x.bits().wrapping_sub(y.bits()).cast_signed();
        i64::try_from(distance).map(Value::Int).map_err(|_| out_of_range())
    });
    r.scalar("inet_merge", pair, Cidr, |a, _| {
        let (x, y) = of_one_family(a, "merge")?;
        let around = (0..=x.prefix_bits()).rev().filter_map(|bits| Network::new(x.address, bits.into()));
        Ok(around.into_iter().find(|network| network.contains(y)).map(|network| network.to_type(Cidr)).into())
    });
}

/// Leaves off the bytes, or the pairs of bytes, that lie wholly after the prefix.
fn abbreviated(network: Network) -> String {
    let (text, bits) = (network.host().to_string(), usize::from(network.prefix_bits()));
    let kept = match text.strip_suffix("::") {
        _ if network.address.is_ipv4() => {
            text.split('.').take(bits.div_ceil(8).max(1)).collect::<Vec<_>>().join(".")
        }
        Some(start) if start.split(':').count() == bits.div_ceil(16).max(2) => start.into(),
        _ => text,
    };
    format!("{kept}/{bits}")
}

fn out_of_range() -> Error {
    Error::out_of_range("result is out of range")
}

fn holds(a: &[Value], test: fn(Network, Network) -> bool) -> Result<Value> {
    Ok(test(a[0].as_network()?, a[1].as_network()?).into())
}

fn part<T: Into<Value>>(a: &[Value], take: fn(Network) -> T) -> Result<Value> {
    Ok(take(a[0].as_network()?).into())
}

fn of_one_family(a: &[Value], verb: &str) -> Result<(Network, Network)> {
    let (x, y) = (a[0].as_network()?, a[1].as_network()?);
    if x.width_bits() != y.width_bits() {
        return Err(Error::invalid_parameter(format!("cannot {verb} inet values of different sizes")));
    }
    Ok((x, y))
}

fn combine(a: &[Value], verb: &str, operation: fn(u128, u128) -> u128) -> Result<Value> {
    let (x, y) = of_one_family(a, verb)?;
    let narrower = if x.prefix_bits() < y.prefix_bits() { y } else { x };
    Ok(narrower.with_bits(operation(x.bits(), y.bits())).into())
}

fn moved(start: &Value, distance: i128) -> Result<Value> {
    let start = start.as_network()?;
    let bits =
        start.bits().checked_add_signed(distance).filter(|bits| start.with_bits(*bits).bits() == *bits);
    Ok(start.with_bits(bits.ok_or_else(out_of_range)?).into())
}
