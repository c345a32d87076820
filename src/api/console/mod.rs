//! The web console: plain files that are built into the binary, and use only the public routes.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// No inline script or style, nothing from elsewhere, and no way from text to markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($media_type:literal: $($name:literal),+;)+) => {
        [$($((concat!("/console/", $name), $media_type, include_str!($name)),)+)+]
    };
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = files! {
           "text/css; charset=utf-8": "console.css";
           "image/svg+xml": "icon.svg";
           "text/javascript; charset=utf-8": "main.js", "server.js", "dom.js", "format.js", "parts.js",
               "live.js", "lists.js", "forms.js", "bookings.js", "chart.js", "overview.js", "accounts.js",
               "account.js", "limits.js", "charges.js", "tariffs.js", "partners.js", "access.js",
    "refusals.js", "settings.js", "offers.js", "undo.js", "closure.js", "reratings.js",
            "alerts.js", "tabs.js", "revenue.js", "statements.js", "vouchers.js", "cdrs.js";
       };
    let page = ("/", "text/html; charset=utf-8", include_str!("index.html"));
    files.into_iter().chain([page]).fold(Router::new(), |router, (path, media_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, text)))
    })
}
