// What the console knows. Whoever changes it calls `changed`, and every view draws from it.

export const state = {
  /** @type {PageName} */
  page: 'alerts',
  /** The user whose alerts are shown in full. */
  selected: '',
  /** @type {Person[] | null} Null until the first answer. Those with an active alert come first. */
  people: null,
  /** Whether there are more active alerts than were read. */
  overflow: false,
  /** @type {Status | null} */
  status: null,
  /** The server's clock minus ours, in milliseconds. */
  skew: 0,
  /** When `people` was read, by the server's clock. */
  readAt: 0,
  /** Why the alerts cannot be read, why events do not arrive, and why the rest of the page is stale. */
  faults: { alerts: '', stream: '', page: '' },
};

/** @type {(() => void)[]} */
const views = [];

/** @param {() => void} view */
export const onChange = (view) => views.push(view);

export const changed = () => views.forEach((view) => view());

/** By the server's clock, since a workstation's may be wrong. */
export const now = () => Date.now() + state.skew;

export const activePeople = () => (state.people ?? []).filter((person) => person.active);

/** @param {string} user */
export const addressOf = (user) => `#/alerts/${encodeURIComponent(user)}`;
