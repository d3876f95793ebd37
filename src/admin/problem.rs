//! Errors as `application/problem+json` (RFC 9457).

use std::fmt::Display;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;

pub(super) const PROBLEM: &str = "application/problem+json";

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Problem {
    status: u16,
    title: &'static str,
    pub(super) detail: String,
    /// The field of the request that is at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self {
            status: status.as_u16(),
            title: status.canonical_reason().unwrap_or_default(),
            detail: detail.to_string(),
            field: None,
        }
    }

    pub(super) fn forbidden(detail: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    /// A problem with status 400 that names a field of the request.
    pub(super) fn invalid(field: impl Display, what: impl Display) -> Self {
        Self::for_field(StatusCode::BAD_REQUEST, field, what)
    }

    /// A problem that names a field of the request.
    pub(super) fn for_field(status: StatusCode, field: impl Display, what: impl Display) -> Self {
        Self {
            field: Some(field.to_string()),
            ..Self::new(status, format_args!("{field}: {what}"))
        }
    }
}

/// The detail of a problem, which goes with its response for the audit log.
#[derive(Clone)]
pub(super) struct ProblemDetail(pub(super) String);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let detail = Extension(ProblemDetail(self.detail.clone()));
        (status, [(header::CONTENT_TYPE, PROBLEM)], detail, Json(self)).into_response()
    }
}
