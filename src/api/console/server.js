// The HTTP API, with the token that this tab has signed in with.

/** `node` is what /v1/node says. */
export const session = { token: sessionStorage.getItem("token"), operator: null, node: null };

const ROLES = ["read-only", "support", "desk", "admin"];
export const may = (role) => ROLES.indexOf(session.operator.role) >= ROLES.indexOf(role);

/** How long an answer may take, in milliseconds. `long` is for work on a file, or with a partner. */
export const PATIENCE = { read: 4000, change: 8000, long: 120_000 };

/** Builds a path in which each value stays one piece: path`v1/accounts/${id}`. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

export const query = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value || value === 0)).toString();

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}`;

/** A problem's `detail`, without what only a programmer can use. */
function inPlainWords(status, detail) {
  if (typeof detail !== "string" || !detail) return `The server, or something in front of it, answered with error ${status}.`;
  if (detail.startsWith("the store failed")) return `The server cannot reach its database: ${detail.replace(/^[^:]*: /, "")}.`;
  if (detail.startsWith("asking the partner has failed")) return /it answered|is booked here/.test(detail) ? sentence(detail) : "The partner does not answer.";
  if (status === 413) return "That is too large for the server.";
  if (detail.includes("is not an id that this server gave")) return "There is nothing under this address.";
  const plain = detail
    .replace(/ at line \d+ column \d+$/, "")
    .replace(/^(Failed to deserialize query string|Invalid URL): (Cannot parse `\w+` with value `.*?`: )?/, "")
    .replace(/^(\w+): (invalid digit|number too large|invalid value|cannot parse).*/, "$1 must be a whole number that is not too large")
    .replace(/^invalid (value|type): .*/, "a value is out of range")
    .replace(/\b(credit_limit|shared_monthly_limit|monthly_limit|max_sessions)\b/g, (name) => `the ${name.replaceAll("_", " ")}`);
  return sentence(plain);
}

/**
 * `read` takes the answer's body, within the same time limit. An error has the answer's `status`, if there was one.
 * It `isUnknown` if the request may have been carried out all the same.
 */
export async function request(method, route, { body, key, patience, read = (response) => response.json() } = {}) {
  const token = session.token;
  const headers = { Authorization: `Bearer ${token}`, ...(key && { "Idempotency-Key": key }) };
  const signal = AbortSignal.timeout(patience ?? (method === "GET" ? PATIENCE.read : PATIENCE.change));
  let status, detail;
  try {
    const response = await fetch(route, { method, headers, signal, body: body instanceof Blob ? body : JSON.stringify(body), cache: "no-store" });
    if (response.ok) return await read(response);
    [status, detail] = [response.status, (await response.json().catch(() => null))?.detail];
  } catch {
    throw Object.assign(new Error("The server does not answer."), { isUnknown: method !== "GET" });
  }
  if (status === 401 && token === session.token) dispatchEvent(new Event("refused"));
  throw Object.assign(new Error(inPlainWords(status, detail)), { status, isUnknown: method !== "GET" && status >= 500 });
}

export const get = (route, options) => request("GET", route, options);

/** Turns one expected refusal into null: get(…).catch(unless(404)). */
export const unless = (...statuses) => (error) => {
  if (statuses.includes(error.status)) return null;
  throw error;
};

/** Has the browser save a file. */
export function save(name, content) {
  const href = URL.createObjectURL(content);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export const download = async (name, method, route, options) => save(name, await request(method, route, { patience: PATIENCE.long, read: (response) => response.blob(), ...options }));
