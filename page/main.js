// The entry point. Renders the page header, and the view that the URL selects.

import { account } from "./account.js";
import { get, RequestError, signIn, signOut } from "./api.js";
import { audit } from "./audit.js";
import { conflicts } from "./conflicts.js";
import { button, errorMessage } from "./dialogs.js";
import { badge, box, elementById, fill, h, heading } from "./dom.js";
import { files } from "./files.js";
import { mount } from "./mount.js";
import { network } from "./network.js";
import { peer } from "./peer.js";
import { currentLocation, linkSecret, refresh, viewUrl } from "./place.js";
import { policies } from "./policies.js";
import { pools } from "./pools.js";
import { share } from "./share.js";
import { signInForm } from "./signin.js";
import { users } from "./users.js";

/** @type {Record<string, { render: View, tab?: string, isAllowed: (session: Session) => boolean }>} */
const VIEWS = {
  files: { render: files, tab: "Files", isAllowed: () => true },
  share: { render: share, isAllowed: (session) => session.manages },
  mount: { render: mount, tab: "Mount", isAllowed: (session) => session.user !== "" },
  pools: { render: pools, tab: "Pools", isAllowed: (session) => session.manages },
  peer: { render: peer, tab: "My peer", isAllowed: (session) => session.own },
  conflicts: { render: conflicts, tab: "Conflicts", isAllowed: (session) => session.own },
  network: { render: network, tab: "Peers", isAllowed: (session) => session.own || session.admin },
  users: { render: users, tab: "Users", isAllowed: (session) => session.admin },
  policies: { render: policies, tab: "Policies", isAllowed: (session) => session.admin },
  audit: { render: audit, tab: "Audit log", isAllowed: (session) => session.admin },
  account: { render: account, isAllowed: (session) => session.manages },
};

/** The session of a visitor who opened a link, and has no account. */
const LINK_SESSION = {
  user: "",
  roles: [],
  manages: false,
  admin: false,
  own: false,
  may_expose: false,
  peer_user: "",
};

let latestRenderId = 0;

/**
 * @param {Session | null} session
 * @param {string} current
 */
function pageHeader(session, current) {
  const logo = h("img", { src: "/.vofs/page/icon.svg", alt: "", width: 26, height: 26 });
  const brand = h("span", { className: "brand" }, logo, "VOFS");
  if (!session?.user) return [brand, session && h("span", { className: "hint" }, "Shared with you, read-only")];
  /** @type {(view: string, label: string) => HTMLElement} */
  const tab = (view, label) => h("a", { href: viewUrl(view), ariaCurrent: view === current ? "page" : null }, label);
  const tabs = Object.entries(VIEWS).map(
    ([view, about]) => about.isAllowed(session) && about.tab && tab(view, about.tab),
  );
  const showConflictCount = async () => {
    const { length } = await get("conflicts").catch(() => []);
    if (length)
      elementById("top")
        .querySelector(`a[href="${viewUrl("conflicts")}"]:not(:has(.badge))`)
        ?.append(" ", badge(String(length), "warn"));
  };
  if (session.own) showConflictCount();
  const signOutAndReset = async () => {
    await signOut();
    history.replaceState(null, "", "#/");
    refresh();
  };
  return [
    button("Skip to content", () => elementById("main").focus(), { className: "skip" }),
    brand,
    h("nav", { ariaLabel: "Sections" }, tabs),
    box("account", session.manages ? tab("account", session.user) : session.user, button("Sign out", signOutAndReset)),
  ];
}

/** @param {unknown} error */
function errorView(error) {
  const status = error instanceof RequestError ? error.status : 0;
  const title = {
    401: "Not available",
    403: "Permission denied",
    404: "Not found",
    503: "Temporarily unavailable",
  }[status];
  return [
    heading(title ?? "Something went wrong"),
    h("p", { className: "problem", role: "alert" }, errorMessage(error)),
    box(
      "actions",
      button("Try again", refresh),
      !linkSecret() && h("a", { href: viewUrl("files") }, "Go to the top folder"),
    ),
  ];
}

/** @returns {Promise<[Session | null, Child]>} */
async function loadView() {
  /** @type {Session | null} */
  let session = null;
  try {
    if (currentLocation().view === "welcome") {
      const ticket = currentLocation().path.slice(1);
      history.replaceState(null, "", "#/");
      await signIn({ ticket });
    }
    session = linkSecret() ? LINK_SESSION : await get("session");
    if (!session) return [null, signInForm()];
    const view = Object.hasOwn(VIEWS, currentLocation().view) ? VIEWS[currentLocation().view] : undefined;
    if (!view) throw new RequestError(404, "This page does not exist.");
    if (!view.isAllowed(session))
      throw new RequestError(403, "This page is only for admins, or for the user who runs this peer.");
    return [session, await view.render(currentLocation(), session)];
  } catch (error) {
    return [session, errorView(error)];
  }
}

/** @param {boolean} hasNavigated False for a refresh, which preserves the scroll position and focus. */
async function render(hasNavigated) {
  const [main, renderId] = [elementById("main"), ++latestRenderId];
  main.ariaBusy = "true";
  const [session, content] = await loadView();
  if (renderId !== latestRenderId) return;
  /** @param {Element | null} element */
  const labelOf = (element) => element?.ariaLabel ?? element?.textContent;
  const focused = main.contains(document.activeElement) && !hasNavigated ? labelOf(document.activeElement) : null;
  fill(elementById("top"), pageHeader(session, currentLocation().view === "share" ? "files" : currentLocation().view));
  fill(main, content);
  main.ariaBusy = null;
  document.title = `${main.querySelector("h1")?.textContent} – VOFS`;
  if (hasNavigated) scrollTo(0, 0);
  const controls = /** @type {HTMLElement[]} */ ([...main.querySelectorAll("a, button, input, select")]);
  const next = controls.find((control) => control.autofocus || (focused && labelOf(control) === focused)) ?? main;
  if (!document.querySelector("dialog[open]")) next.focus({ preventScroll: true });
}

addEventListener("hashchange", () => {
  for (const open of document.querySelectorAll("dialog")) open.close();
  render(true);
});
addEventListener("refresh", () => render(false));
// After a 401, show the sign-in form only if the session has really ended, so that the user does not lose their input.
addEventListener("signedout", async () => {
  if (elementById("top").querySelector("nav") && !(await get("session").catch(() => true))) render(true);
});
// Without this, the browser would navigate to a file that is dropped outside the drop area.
for (const kind of ["dragover", "drop"]) addEventListener(kind, (event) => event.preventDefault());
render(true);
