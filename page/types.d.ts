// The fields of the JSON API's responses that the page uses. Only the type checker uses this file.

type Child = Node | string | null | undefined | false | Child[];

interface Session {
  user: string;
  roles: string[];
  manages: boolean;
  admin: boolean;
  own: boolean;
  may_expose: boolean;
  peer_user: string;
}

/** The parsed URL fragment: `#/VIEW/PATH?QUERY`. */
interface PageLocation {
  view: string;
  path: string;
  query: URLSearchParams;
}

type View = (place: PageLocation, session: Session) => Promise<Child>;

interface FileInfo {
  name: string;
  kind: "file" | "folder";
  size: number | null;
  modified: string | null;
  etag: string | null;
  cached: boolean;
  pinned: boolean;
  waiting: boolean;
}

interface Listing extends FileInfo {
  path: string;
  rights: string;
  entries: FileInfo[];
}

interface Exposure {
  path: string;
  owner: string;
  online: boolean;
  read_only: boolean;
  state: "shared" | "private" | "refused";
  local?: string;
  pool: boolean;
}

interface Offer {
  user: string;
  size: number;
  free: number;
  to: string[];
  withdrawn: boolean;
}

interface Branch {
  name: string;
  state: "active" | "lost" | "draining" | "emptied";
  problem: string | null;
  stored_bytes: number;
  free_bytes: number | null;
}

interface PoolStatus {
  keeper: { user: string };
  standbys: { user: string }[];
  from_keeper: boolean;
  files: number;
  bytes: number;
  free_bytes: number;
  at_risk: number;
  unreadable: number;
  at_risk_paths: string[];
  to_migrate: number;
  jobs: { kind: "audit" | "repair" | "migration"; files: number; files_total: number; bytes: number }[];
  obstacle: string | null;
  last_audit: string | null;
  rules: { name: string | null; min_size: number | null; max_size: number | null; level: string; compress: boolean }[];
  branches: Branch[];
}

interface TimeWindow {
  time?: [string, string];
  date?: [string, string];
  days?: string;
  zone: string;
}

interface AclEntry {
  folder: string;
  who: string;
  rights: string;
  negative: boolean;
  scope: "admin" | { claim: string };
  window?: TimeWindow;
}

interface LockInfo {
  path: string;
  holder: string;
  client: string;
  expires: string;
}

interface Why {
  user: string;
  owners: string[];
  roles: string[];
  rights: { right: string; action: string; decision: string; reason: string }[];
}

interface UserInfo {
  name: string;
  roles: string[];
  until: Record<string, string>;
  has_password: boolean;
  peers: string[];
}

interface PeerInfo {
  id: string;
  user: string;
  addresses: string[];
  version: string | null;
  free_bytes: number | null;
  last_seen: string | null;
  online: boolean;
  authority: boolean;
  this_peer: boolean;
}

interface QueuedWrite {
  id: string;
  made: string;
  user: string;
  action: string;
  path: string;
  refused: boolean;
  reason: string;
  contents: string | null;
}

interface Conflict {
  kind: "conflict";
  path: string;
  loser: string;
  kept_as: string | null;
  at: string;
}

interface UserCredential {
  kind: string;
  about: string;
  peer: string | null;
  expires: string | null;
}

interface Link {
  id: string;
  user: string;
  path: string;
  expires: string;
}

interface Outcome {
  invitation?: string;
  passwords?: Record<string, string>;
  notes?: string[];
}

interface AuditEvent {
  time: string;
  user: string;
  event: string;
  action?: string;
  path?: string;
  from?: string;
  reason?: string;
  source?: string;
  change?: Record<string, unknown>;
}

/** The response to a GET of each route. */
interface Responses {
  acl: AclEntry[];
  audit: { events: AuditEvent[]; next: string | null };
  cache: {
    enabled: boolean;
    offline: boolean;
    limit_bytes: number;
    used_bytes: number;
    files: number;
    pins: string[];
    queue: QueuedWrite[];
  };
  conflicts: (Conflict | (QueuedWrite & { kind: "refused" }))[];
  "conflicts/versions": { current: FileInfo | null; copy: FileInfo | null };
  credentials: { credentials: UserCredential[]; gaps: string[] };
  files: Listing;
  folders: { local: string; parent: string | null; folders: string[] };
  links: Link[];
  mounting: { needs_ca: boolean; steps: { text: string; command: string | null }[] };
  mounts: Mount[];
  neighbours: { id: string; user: string | null; addresses: string[]; by_hand: boolean; online: boolean }[];
  overlay: { peer: string; neighbours: string[] }[];
  offers: Offer[];
  owners: Exposure[];
  passwords: { name: string; created: string }[];
  peers: PeerInfo[];
  policies: { name: string; kind: string; about: string }[];
  pools: Exposure[];
  "pools/status": PoolStatus;
  session: Session | null;
  status: { exposures: Exposure[]; warnings: string[] };
  users: UserInfo[];
  locks: { locks: LockInfo[]; gaps: string[] };
  why: Why;
  "zip/contents": { files: number; bytes: number; left_out: number };
}

interface Mount {
  dir: string;
  path: string | null;
  maps: { at: string; path: string }[];
  read_only: boolean;
  problem: string | null;
}
