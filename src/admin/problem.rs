//! Errors as `application/problem+json` (RFC 9457).

use std::fmt::Display;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;

use crate::proxy::Cause;
use crate::store;

pub(super) const PROBLEM: &str = "application/problem+json";

#[derive(Clone, Serialize, utoipa::ToSchema)]
pub(super) struct Problem {
    status: u16,
    title: &'static str,
    pub(super) detail: String,
    /// The field of the request that is at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// Why an exchange has failed, as in the logs.
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'static str>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self {
            status: status.as_u16(),
            title: status.canonical_reason().unwrap_or_default(),
            detail: detail.to_string(),
            field: None,
            cause: None,
        }
    }

    pub(super) fn with_cause(status: StatusCode, cause: Cause, what: impl Display) -> Self {
        Self::new(status, what).caused_by(cause)
    }

    pub(super) fn caused_by(self, cause: Cause) -> Self {
        let cause = cause.into();
        Self { cause: Some(cause), detail: format!("{cause}: {}", self.detail), ..self }
    }

    pub(super) fn forbidden(detail: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub(super) fn internal(detail: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, detail)
    }

    pub(super) fn unavailable(detail: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    /// A problem with status 400 that names a field of the request.
    pub(super) fn invalid(field: impl Display, what: impl Display) -> Self {
        Self::for_field(StatusCode::BAD_REQUEST, field, what)
    }

    /// A problem that names a field of the request.
    pub(super) fn for_field(status: StatusCode, field: impl Display, what: impl Display) -> Self {
        let problem = Self::new(status, format_args!("{field}: {what}"));
        Self { field: Some(field.to_string()), ..problem }
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        Self::unavailable(format_args!("the store is down: {error}"))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        // The extension is for the audit log.
        (status, challenge, [(header::CONTENT_TYPE, PROBLEM)], Extension(self.clone()), Json(self))
            .into_response()
    }
}
