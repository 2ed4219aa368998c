// Starts the console, and shows the page that the address names.

import { startAdhoc } from './adhoc.js';
import { startCards } from './cards.js';
import { readRefusals, startCheck } from './check.js';
import { find } from './dom.js';
import { startHazard } from './hazard.js';
import { startHeader } from './header.js';
import { readIncident, startIncident } from './incident.js';
import { refresh, startLive } from './live.js';
import { signIn } from './session.js';
import { readSituation, startSituation } from './situation.js';
import { startSketch } from './sketch.js';
import { activePeople, changed, onChange, state } from './state.js';
import { startSuggestions } from './suggest.js';

/** What each page reads besides the alerts. */
const PAGES = { alerts: [readIncident, readSituation], map: [readIncident, readSituation], check: [readRefusals] };

/** The selected person's alerts at the last look. */
let watched = '';

function route() {
  const [, page, user] = location.hash.split('/');
  state.page = page === 'map' || page === 'check' ? page : 'alerts';
  if (user) state.selected = new URLSearchParams(`user=${user}`).get('user') ?? '';
  find('main').dataset.page = state.page;
  for (const section of document.querySelectorAll('section')) {
    section.hidden = !section.dataset.pages?.includes(state.page);
  }
  for (const link of find('nav').querySelectorAll('a')) {
    link.setAttribute('aria-current', link.hash === `#/${state.page}` ? 'page' : 'false');
  }
  changed();
  refresh();
}

/** The first alert is selected for the reader. After that, the selection never moves under their hands. */
function followSelection() {
  state.selected = state.selected || (activePeople()[0]?.user ?? '');
  const alerts = state.people?.find((person) => person.user === state.selected)?.alerts;
  const current = JSON.stringify(alerts?.map((alert) => [alert.id, alert.state]));
  if (current !== watched) refresh();
  watched = current;
}

signIn().then(async (caller) => {
  document.body.dataset.role = caller.role;
  find('#app').hidden = false;
  onChange(followSelection);
  startHeader(caller);
  startCards();
  startIncident();
  startCheck();
  startSuggestions();
  addEventListener('hashchange', route);
  route();
  startLive(() => Promise.all(PAGES[state.page].map((read) => read())));
  await startSituation();
  startSketch();
  startHazard();
  startAdhoc();
});
