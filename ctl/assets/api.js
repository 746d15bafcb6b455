// Calls to respoolctl. The session's token is in a header and not a cookie: no other site can make
// the browser send it, and no other server on this host receives it.

const TOKEN = "respool-session";
const VIEW_TIMEOUT_MS = 10_000;

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
async function call(method, path, body) {
  const response = await fetch(`api/${path}`, {
    method,
    headers: { "Content-Type": "application/json", Authorization: `Bearer ${sessionStorage.getItem(TOKEN) ?? ""}` },
    body: body && JSON.stringify(body),
    signal: method === "GET" ? AbortSignal.timeout(VIEW_TIMEOUT_MS) : null,
  });
  if (response.ok) return response.json();
  const answer = await response.json().catch(() => ({}));
  throw new Refusal(response.status, answer.error ?? `HTTP status ${response.status}`);
}

/** @param {unknown} error */
export const explain = (error) => (error instanceof Refusal ? error.message : "respoolctl does not answer.");

export const hasSession = () => sessionStorage.getItem(TOKEN) !== null;
export const forgetSession = () => sessionStorage.removeItem(TOKEN);

/** @param {string} password */
export async function logIn(password) {
  sessionStorage.setItem(TOKEN, (await call("POST", "session", { password })).token);
}

export const logOut = () => call("DELETE", "session");

/**
 * @param {number} seconds
 * @param {string} proxy Its number, or nothing for all of them.
 * @returns {Promise<import("./view.js").View>}
 */
export const view = (seconds, proxy) => call("GET", `view/${seconds}${proxy && `/${proxy}`}`);

/**
 * @param {"upgrade" | "rollback"} action
 * @param {import("./view.js").Proxy} proxy As the operator saw it when confirming.
 * @param {string} path
 * @returns {Promise<import("./view.js").Swap>}
 */
export const change = (action, proxy, path) =>
  call("POST", action, { proxy: proxy.id, generation: proxy.generation, path: path || undefined });
