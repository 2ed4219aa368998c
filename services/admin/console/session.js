// Signing in and out. The token lasts as long as the browser's tab.

import { ApiError, access, get } from './api.js';
import { attempt, field, find, findForm, onSubmit, render } from './dom.js';

const TOKEN = 'mcalert.token';
const FAREWELL = 'mcalert.farewell';
const REFUSED = 'The server does not accept this token.';

/** Keeps a token from the address, and takes it out of the address bar. */
function takeFromAddress() {
  const given = /^#token=(.+)/.exec(location.hash)?.[1];
  if (!given) return false;
  history.replaceState(null, '', location.pathname + location.search);
  // Not as a query, in which a + would be a blank.
  sessionStorage.setItem(TOKEN, new URLSearchParams(`t=${given.replaceAll('+', '%2B')}`).get('t') ?? '');
  return true;
}

/**
 * Reloads, so that nothing of the session stays on the page.
 * @param {string} reason
 */
function signOut(reason) {
  sessionStorage.removeItem(TOKEN);
  sessionStorage.setItem(FAREWELL, reason);
  location.reload();
}

/**
 * @param {string} token
 * @returns {Promise<Caller>}
 */
async function identify(token) {
  if (!/^[ -~]+$/.test(token)) throw new Error(REFUSED);
  access.token = token;
  const caller = await get('whoami').catch((error) => {
    if (!(error instanceof ApiError) || error.status !== 401) throw error;
    sessionStorage.removeItem(TOKEN);
    throw new Error(REFUSED);
  });
  sessionStorage.setItem(TOKEN, token);
  return caller;
}

/**
 * Resolves once the server has accepted a token.
 * @returns {Promise<Caller>}
 */
export function signIn() {
  takeFromAddress();
  addEventListener('hashchange', () => takeFromAddress() && location.reload());
  const form = findForm('#sign-in');
  const input = field(form, 'token');
  render(find('.problem', form), sessionStorage.getItem(FAREWELL));
  sessionStorage.removeItem(FAREWELL);
  input.value = sessionStorage.getItem(TOKEN) ?? '';

  return new Promise((resolve) => {
    const show = () => {
      form.hidden = false;
      input.focus();
    };
    const enter = async () => {
      const caller = await identify(input.value.trim()).catch((error) => {
        show();
        throw error;
      });
      form.remove();
      access.onRefused = () => signOut('You were signed out: the token has expired or was revoked.');
      find('#sign-out').onclick = () => signOut('');
      resolve(caller);
    };
    onSubmit(form, enter);
    if (input.value) attempt(form, enter);
    else show();
  });
}
