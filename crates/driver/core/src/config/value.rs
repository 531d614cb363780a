//! Reads single TOML values as people write them: a number may be in quotes, and a word in any
//! case. Each error is a phrase that tells the user what to write instead.

use std::ops::RangeInclusive;
use std::time::Duration;

use toml::de::DeValue;

pub fn text<'a>(value: &'a DeValue<'_>) -> Result<&'a str, String> {
    let text = value.as_str().ok_or("write it as text in double quotes")?;
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err("it is in a legacy code page; save the file as UTF-8".into());
    }
    Ok(text.trim())
}

pub fn number<T>(value: &DeValue<'_>, range: RangeInclusive<T>) -> Result<T, String>
where
    T: TryFrom<i64> + PartialOrd + std::fmt::Display,
{
    let parsed = match value {
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok(),
        DeValue::String(text) => text.trim().parse().ok(),
        _ => None,
    };
    parsed
        .and_then(|number| T::try_from(number).ok())
        .filter(|number| range.contains(number))
        .ok_or_else(|| {
            format!(
                "use a whole number from {} to {}",
                range.start(),
                range.end()
            )
        })
}

pub fn seconds(value: &DeValue<'_>, range: RangeInclusive<u64>) -> Result<Duration, String> {
    number(value, range).map(Duration::from_secs)
}

pub fn milliseconds(value: &DeValue<'_>, range: RangeInclusive<u64>) -> Result<Duration, String> {
    number(value, range).map(Duration::from_millis)
}

/// Reads a boolean, which may also be given as text.
pub fn switch(value: &DeValue<'_>) -> Result<bool, String> {
    if let Some(on) = value.as_bool() {
        return Ok(on);
    }
    let words = [
        ("true", true),
        ("yes", true),
        ("false", false),
        ("no", false),
    ];
    choice(value, words).map_err(|_| "use true or false".into())
}

/// Reads one of `words`, in any case, and returns the value that is paired with it.
pub fn choice<T, const N: usize>(value: &DeValue<'_>, words: [(&str, T); N]) -> Result<T, String> {
    let names: Vec<String> = words
        .iter()
        .map(|(name, _)| format!("\"{name}\""))
        .collect();
    let given = text(value).unwrap_or_default();
    let mut words = words.into_iter();
    let found = words.find(|(name, _)| name.eq_ignore_ascii_case(given));
    found
        .map(|(_, meaning)| meaning)
        .ok_or_else(|| format!("use {}", names.join(" or ")))
}

/// A key as the manual spells it.
pub fn normal_key(key: &str) -> String {
    key.trim().to_ascii_lowercase().replace('-', "_")
}

/// The known key that an unknown one is probably meant to be.
pub fn nearest<'a>(key: &str, known: &[&'a str]) -> Option<&'a str> {
    let likeness = |name: &str| strsim::jaro_winkler(key, name);
    let nearest = known
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    nearest.copied().filter(|name| likeness(name) > 0.8)
}

/// What to write in place of an unknown key.
pub fn suggest(key: &str, known: &[&str]) -> String {
    match nearest(key, known) {
        Some(name) => format!("did you mean \"{name}\"?"),
        None => format!("remove it, or use one of {}", known.join(", ")),
    }
}
