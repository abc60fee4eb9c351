// Picks the view for where the browser is, and keeps the frame around it.

import { account } from "./account.js";
import { get, Refusal, signIn, signOut } from "./api.js";
import { audit } from "./audit.js";
import { conflicts } from "./conflicts.js";
import { button, explain } from "./dialogs.js";
import { badge, box, fill, h, heading, part } from "./dom.js";
import { files } from "./files.js";
import { mount } from "./mount.js";
import { network } from "./network.js";
import { peer } from "./peer.js";
import { here, linkSecret, refresh, to } from "./place.js";
import { policies } from "./policies.js";
import { pools } from "./pools.js";
import { share } from "./share.js";
import { signInForm } from "./signin.js";
import { users } from "./users.js";

/** @type {Record<string, { draw: View, tab?: string, isFor: (session: Session) => boolean }>} */
const VIEWS = {
  files: { draw: files, tab: "Files", isFor: () => true },
  share: { draw: share, isFor: (session) => session.manages },
  mount: { draw: mount, tab: "Mount", isFor: (session) => session.user !== "" },
  pools: { draw: pools, tab: "Pools", isFor: (session) => session.manages },
  peer: { draw: peer, tab: "My peer", isFor: (session) => session.own },
  conflicts: { draw: conflicts, tab: "Conflicts", isFor: (session) => session.own },
  network: { draw: network, tab: "Peers", isFor: (session) => session.own || session.admin },
  users: { draw: users, tab: "Users", isFor: (session) => session.admin },
  policies: { draw: policies, tab: "Policies", isFor: (session) => session.admin },
  audit: { draw: audit, tab: "Audit log", isFor: (session) => session.admin },
  account: { draw: account, isFor: (session) => session.manages },
};

/** Someone who came by a link. */
const VISITOR = { user: "", roles: [], manages: false, admin: false, own: false, may_expose: false, peer_user: "" };

let latestDrawing = 0;

/**
 * @param {Session | null} session
 * @param {string} current
 */
function frame(session, current) {
  const logo = h("img", { src: "/.vofs/page/icon.svg", alt: "", width: 26, height: 26 });
  const brand = h("span", { className: "brand" }, logo, "VOFS");
  if (!session?.user) return [brand, session && h("span", { className: "hint" }, "Shared with you, read-only")];
  /** @type {(view: string, label: string) => HTMLElement} */
  const tab = (view, label) => h("a", { href: to(view), ariaCurrent: view === current ? "page" : null }, label);
  const tabs = Object.entries(VIEWS).map(([view, about]) => about.isFor(session) && about.tab && tab(view, about.tab));
  const note = async () => {
    const { length } = await get("conflicts").catch(() => []);
    if (length)
      part("top")
        .querySelector(`a[href="${to("conflicts")}"]:not(:has(.badge))`)
        ?.append(" ", badge(String(length), "warn"));
  };
  if (session.own) note();
  const leave = async () => {
    await signOut();
    history.replaceState(null, "", "#/");
    refresh();
  };
  return [
    button("Skip to content", () => part("main").focus(), { className: "skip" }),
    brand,
    h("nav", { ariaLabel: "Sections" }, tabs),
    box("me", session.manages ? tab("account", session.user) : session.user, button("Sign out", leave)),
  ];
}

/** @param {unknown} error */
function failure(error) {
  const status = error instanceof Refusal ? error.status : 0;
  const title = { 401: "Not available", 403: "Permission denied", 404: "Not found", 503: "Temporarily unavailable" }[
    status
  ];
  return [
    heading(title ?? "Something went wrong"),
    h("p", { className: "problem", role: "alert" }, explain(error)),
    box(
      "actions",
      button("Try again", refresh),
      !linkSecret() && h("a", { href: to("files") }, "Go to the top folder"),
    ),
  ];
}

/** @returns {Promise<[Session | null, Child]>} */
async function compose() {
  /** @type {Session | null} */
  let session = null;
  try {
    if (here().view === "welcome") {
      const ticket = here().path.slice(1);
      history.replaceState(null, "", "#/");
      await signIn({ ticket });
    }
    session = linkSecret() ? VISITOR : await get("session");
    if (!session) return [null, signInForm()];
    const view = Object.hasOwn(VIEWS, here().view) ? VIEWS[here().view] : undefined;
    if (!view) throw new Refusal(404, "This page does not exist.");
    if (!view.isFor(session))
      throw new Refusal(403, "This page is only for admins, or for the user who runs this peer.");
    return [session, await view.draw(here(), session)];
  } catch (error) {
    return [session, failure(error)];
  }
}

/** @param {boolean} hasMoved False when the same view is drawn again, which keeps the scroll and the focus. */
async function draw(hasMoved) {
  const [main, drawing] = [part("main"), ++latestDrawing];
  main.ariaBusy = "true";
  const [session, content] = await compose();
  if (drawing !== latestDrawing) return;
  /** @param {Element | null} element */
  const labelOf = (element) => element?.ariaLabel ?? element?.textContent;
  const focused = main.contains(document.activeElement) && !hasMoved ? labelOf(document.activeElement) : null;
  fill(part("top"), frame(session, here().view === "share" ? "files" : here().view));
  fill(main, content);
  main.ariaBusy = null;
  document.title = `${main.querySelector("h1")?.textContent} – VOFS`;
  if (hasMoved) scrollTo(0, 0);
  const controls = /** @type {HTMLElement[]} */ ([...main.querySelectorAll("a, button, input, select")]);
  const next = controls.find((control) => control.autofocus || (focused && labelOf(control) === focused)) ?? main;
  if (!document.querySelector("dialog[open]")) next.focus({ preventScroll: true });
}

addEventListener("hashchange", () => {
  for (const open of document.querySelectorAll("dialog")) open.close();
  draw(true);
});
addEventListener("refresh", () => draw(false));
// A form keeps what was typed in it unless the sign-in really is gone.
addEventListener("signedout", async () => {
  if (part("top").querySelector("nav") && !(await get("session").catch(() => true))) draw(true);
});
// A file that is dropped beside its target must not replace the page.
for (const kind of ["dragover", "drop"]) addEventListener(kind, (event) => event.preventDefault());
draw(true);
