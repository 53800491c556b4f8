//! Lists, page by page.

use serde_json::Value;

use super::{Reply, Request};

fn number(request: &Request, name: &str, default: usize) -> Result<usize, Reply> {
    match request.query.get(name).map(|text| text.parse()) {
        None => Ok(default),
        Some(Ok(number @ 1..)) => Ok(number),
        Some(_) => Err(Reply::error(400, &format!("{name} is invalid"))),
    }
}

pub fn page_size(request: &Request) -> Result<usize, Reply> {
    Ok(number(request, "per_page", 20)?.min(100))
}

pub fn page<T>(request: &Request, all: &[T], render: impl Fn(&T) -> Value) -> Result<Reply, Reply> {
    let page = number(request, "page", 1)?;
    let size = page_size(request)?;
    let total = all.len();
    let pages = total.div_ceil(size).max(1);
    let items = all.iter().skip((page - 1).saturating_mul(size)).take(size).map(render);
    let next = (page < pages).then_some(page + 1);
    let previous = (page > 1).then_some(page - 1);
    let text = |page: Option<usize>| page.map(|page| page.to_string()).unwrap_or_default();
    // GitLab names the host that it is configured with, not the one that the client used.
    let link = |(rel, page): (&str, Option<usize>)| {
        Some(format!("<https://gitlab.invalid{}?page={}&per_page={size}>; rel=\"{rel}\"", request.path, page?))
    };
    let is_counted = total <= 10_000;
    let links = [("prev", previous), ("next", next), ("first", Some(1)), ("last", is_counted.then_some(pages))];
    let reply = Reply::json(200, items.collect())
        .with("x-page", page)
        .with("x-per-page", size)
        .with("x-next-page", text(next))
        .with("x-prev-page", text(previous))
        .with("link", links.into_iter().filter_map(link).collect::<Vec<_>>().join(", "));
    Ok(if is_counted { reply.with("x-total", total).with("x-total-pages", pages) } else { reply })
}
