// The HTTP API, with the token that this tab has signed in with.

export const session = { token: sessionStorage.getItem("token"), operator: null };

const ROLES = ["read-only", "support", "admin"];
export const may = (role) => ROLES.indexOf(session.operator.role) >= ROLES.indexOf(role);

/** Builds a path in which each value stays one piece: path`v1/accounts/${id}`. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export const query = (values) =>
  new URLSearchParams(Object.entries(values).filter(([, value]) => value)).toString();

export const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

export async function request(method, route, { body, key } = {}) {
  const headers = { Authorization: `Bearer ${session.token}`, ...(key && { "Idempotency-Key": key }) };
  const sent = body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(route, { method, headers, body: sent, cache: "no-store" }).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("refused"));
  const { detail } = await response.json().catch(() => ({ detail: `the server answered ${response.status}` }));
  throw Object.assign(new Error(`${detail[0].toUpperCase()}${detail.slice(1)}.`), { status: response.status });
}

export const send = async (method, route, options) => (await request(method, route, options)).json();
export const get = (route) => send("GET", route);

/** Turns one expected refusal into null: get(…).catch(unless(404)). */
export const unless = (...statuses) => (error) => {
  if (statuses.includes(error.status)) return null;
  throw error;
};
