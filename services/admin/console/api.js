// Requests to the server. Paths are relative, so that a reverse proxy may serve the console under a prefix.

const DEADLINE_MS = 15000;

export class ApiError extends Error {
  /**
   * @param {number} status 0 when no answer came.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const access = {
  token: '',
  /** Called when the server no longer takes the token. */
  onRefused() {},
};

/**
 * A path with each value escaped.
 * @param {TemplateStringsArray} parts
 * @param {...string} values
 */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

function deadline() {
  const abort = new AbortController();
  setTimeout(() => abort.abort(), DEADLINE_MS);
  return abort.signal;
}

/**
 * Resolves once the headers of a successful answer are in.
 * @param {string} method
 * @param {string} target What follows `/v1/`.
 * @param {{body?: object, signal?: AbortSignal}} [options]
 */
export async function request(method, target, options = {}) {
  const { body, signal = deadline() } = options;
  const headers = { Authorization: `Bearer ${access.token}`, ...(body && { 'Content-Type': 'application/json' }) };
  const response = await fetch(`v1/${target}`, { method, headers, body: JSON.stringify(body), signal }).catch(() => {
    const doubt = method === 'GET' ? '' : ' It may have acted all the same.';
    throw new ApiError(0, `The server does not answer.${doubt}`);
  });
  if (response.ok) return response;
  if (response.status === 401) access.onRefused();
  const { detail } = await response.json().catch(() => ({}));
  throw new ApiError(response.status, `The server says: ${detail ?? `HTTP ${response.status}`}.`);
}

/**
 * @param {string} target
 * @param {Record<string, string | number | null | undefined>} [query] Empty values are left out.
 * @returns {Promise<any>}
 */
export async function get(target, query = {}) {
  const pairs = Object.entries(query).filter(([, value]) => value).map(([key, value]) => [key, String(value)]);
  return (await request('GET', pairs.length ? `${target}?${new URLSearchParams(pairs)}` : target)).json();
}

/**
 * @param {string} target
 * @param {object} body
 * @returns {Promise<any>}
 */
export const post = async (target, body) => (await request('POST', target, { body })).json();

/**
 * Null in place of a 404.
 * @template T
 * @param {Promise<T>} answer
 */
export const optional = (answer) => answer.catch((error) => (error.status === 404 ? null : Promise.reject(error)));
