// What respoolctl sends; see src/dashboard/view.rs. Times are Unix seconds, and rates are per second.

export interface View {
  /** All of them, whichever the other fields are about. */
  proxies: Proxy[];
  series: Series;
  pools: Pool[];
  /** Those nearest to a limit, of `tenant_count`. */
  tenants: Tenant[];
  tenant_count: number;
  commands: Traffic[];
  hot: { key: string; tenant: string; rate: number; share: number }[];
  big: { key: string; tenant: string; bytes: number; command: string; age_seconds: number }[];
  slow: { proxy: string; at: number; duration_us: number; command: string; client: string; client_name: string }[];
  generations: Generation[];
  fleet: Fleet | null;
  migrations: Migration[];
}

export interface Fleet {
  name: string;
  /** etcd is away, and this is the last that it said. */
  stale: boolean;
  config: { revision: number; at: number; by: string; note: string } | null;
  rollout_by: string | null;
  managers: string[];
  leader: string | null;
  proxies: { proxy: string; revision: number; on_trial: boolean; generation: number; version: string }[];
  groups: { pool: string; group: string; slots: string; primary: string | null; nodes: string[] }[];
  moves: Move[];
  failovers: { at: number; pool: string; group: string; from: string; to: string; cause: string }[];
  troubles: string[];
}

export interface Move {
  pool: string;
  slots: string;
  from: string;
  to: string;
  stage: string;
  paused: boolean;
  keys_moved: number;
  keys_expected: number;
  remark: string;
}

export interface Migration {
  tenant: string;
  from: string;
  to: string;
  stage: string;
  dual_writes: number;
  switched_reads: number;
  authority: number;
  pending: number;
  mismatches: number;
}

export interface Proxy {
  id: number;
  address: string;
  state: "connecting" | "up" | "down" | "refused";
  cause: string;
  generation: number | null;
  previous: number | null;
  version: string;
  sha256: string;
  restart_loads: string;
  panics: number | null;
  uptime_seconds: number | null;
  workers: number | null;
  connections: number | null;
  buffered_bytes: number | null;
  requests: number | null;
  errors: number | null;
  p99_us: number | null;
}

export interface Series {
  from: number;
  to: number;
  step: number;
  points: Point[];
  latest: Point | null;
  marks: Mark[];
}

export interface Point {
  at: number;
  requests: number;
  errors: number;
  bytes_in: number;
  bytes_out: number;
  connections: number;
  p50_us: number | null;
  p99_us: number | null;
  p999_us: number | null;
}

export interface Mark {
  at: number;
  kind: "upgrade" | "rollback" | "restart";
  proxy: string;
  generation: number;
  pause_us: number | null;
}

export interface Traffic {
  name: string;
  requests: number;
  errors: number;
  p99_us: number | null;
}

export interface Pool {
  name: string;
  disputed: boolean;
  nodes: Backend[];
}

export interface Backend extends Traffic {
  role: string;
  slots: [first: number, last: number][];
  known_to: number;
  down_for: number;
  cause: string;
}

export interface Meter {
  used: number;
  limit: number | null;
  fullest: number;
}

export interface Tenant extends Traffic {
  rate: Meter;
  bytes: Meter;
  connections: Meter | null;
  memory: Meter | null;
}

export interface Generation {
  proxy: string;
  at: number;
  generation: number | null;
  state: string;
  version: string;
  sha256: string;
  path: string;
  by: string;
  pause_us: number | null;
  panics: number | null;
  cause: string;
}

export interface Swap {
  generation: number;
  version: string;
  pause_us: number;
  warning?: string;
  restart_loads?: string;
}
