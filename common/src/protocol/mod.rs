//! What the agent and the server agree on: names, headers, refusals, listings and reports.

/// The rule of [`is_name`], for messages.
pub const NAME_RULE: &str =
    "use 1 to 64 of a-z, 0-9, '.', '_' and '-', beginning and ending with a letter or digit";

/// Whether `name` may name an account or a repository. Such a name is safe in a path, a URL and a page, and
/// stays distinct on a file system that ignores case.
pub fn is_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.len() <= 64
        && name.starts_with(plain)
        && name.ends_with(plain)
        && name.chars().all(|c| plain(c) || matches!(c, '.' | '_' | '-'))
}
