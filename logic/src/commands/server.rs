//! The commands that are about the connection, the server or the whole keyspace.

use super::Handler::*;
use super::Local::*;
use super::ShardMerge::*;
use super::TopicKind::*;
use super::flags::*;
use super::keys::*;
use super::{Admin as Act, ClusterView as View, Command, Report as Of, command};

const RISKY: Flags = ADMIN | DANGEROUS;
const SESSION: Flags = CONNECTION | FAST;
const SUBSCRIPTION: Flags = PUBSUB | ALONE | WHILE_SUBSCRIBED;

const ALTERS: &str = "it would alter a backend; send it to that server directly";
const ONE_SERVER: &str = "it is about one server; send it to that server directly";
const TAKES_LINK: &str = "it would take over a link that other clients share";
const ALTERS_LINK: &str = "it would change a link that other clients share";

const fn refused(name: &'static str, arity: i8, flags: Flags, why: &'static str) -> Command {
    command(name, arity, NO_KEYS, flags).via(Refused(why))
}

const fn container(name: &'static str) -> Command {
    command(name, -2, NO_KEYS, HARMLESS).via(Container)
}

const fn help(name: &'static str, flags: Flags) -> Command {
    command(name, 2, NO_KEYS, flags | HARMLESS)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    // The connection
    command("ping", -1, NO_KEYS, SESSION | WHILE_SUBSCRIBED).via(Local(Ping)),
    command("echo", 2, NO_KEYS, SESSION).via(Local(Echo)),
    command("auth", -2, NO_KEYS, SESSION | ALONE).via(Local(Auth)),
    command("hello", -1, NO_KEYS, SESSION | ALONE).via(Hello),
    command("select", 2, NO_KEYS, SESSION | ALONE | HARMLESS).via(Select),
    command("reset", 1, NO_KEYS, SESSION | ALONE | WHILE_SUBSCRIBED).via(Reset),
    command("quit", -1, NO_KEYS, SESSION | WHILE_SUBSCRIBED).via(Quit),
    command("post", -1, NO_KEYS, 0).via(Http),
    command("host:", -1, NO_KEYS, 0).via(Http),
    container("client"),
    help("client|help", CONNECTION),
    command("client|id", 2, NO_KEYS, CONNECTION).via(Local(ClientId)),
    command("client|info", 2, NO_KEYS, CONNECTION).via(Local(ClientInfo)),
    command("client|getname", 2, NO_KEYS, CONNECTION).via(Local(ClientGetName)),
    command("client|setname", 3, NO_KEYS, CONNECTION).via(Local(ClientSetName)),
    command("client|setinfo", 4, NO_KEYS, CONNECTION).via(Local(ClientSetInfo)),
    command("client|getredir", 2, NO_KEYS, CONNECTION).via(Local(ClientGetRedirect)),
    command("client|trackinginfo", 2, NO_KEYS, CONNECTION).via(Local(ClientTrackingInfo)),
    command("client|no-evict", 3, NO_KEYS, CONNECTION | RISKY).via(Local(ClientNoEvict)),
    command("client|list", -2, NO_KEYS, CONNECTION | RISKY | ALONE).via(ClientList),
    command("client|kill", -3, NO_KEYS, CONNECTION | RISKY | ALONE).via(ClientKill),
    command("client|reply", 3, NO_KEYS, CONNECTION).via(ClientReply),
    command("client|tracking", -3, NO_KEYS, CONNECTION | ALONE | HARMLESS).via(ClientTracking),
    command("client|caching", 3, NO_KEYS, CONNECTION).via(ClientCaching),
    refused("client|pause", -3, CONNECTION | RISKY, ALTERS),
    refused("client|unpause", 2, CONNECTION | RISKY, ALTERS),
    refused("client|unblock", -3, CONNECTION | RISKY, "use CLIENT KILL to end a blocked client"),
    refused("client|no-touch", 3, CONNECTION, ALTERS_LINK),
    refused("client|capa", -3, CONNECTION, ALTERS_LINK),
    refused("client|import-source", 3, CONNECTION, ALTERS_LINK),

    // Transactions
    command("multi", 1, NO_KEYS, TRANSACTION | FAST).via(Multi),
    command("exec", 1, NO_KEYS, TRANSACTION).via(Exec),
    command("discard", 1, NO_KEYS, TRANSACTION | FAST).via(Discard),
    command("watch", -2, ALL, TRANSACTION | FAST | ALONE | HARMLESS).via(Watch),
    command("unwatch", 1, NO_KEYS, TRANSACTION | FAST).via(Local(Unwatch)),
    command("wait", 3, NO_KEYS, CONNECTION | ALONE | HARMLESS).via(Wait),
    command("waitaof", 4, NO_KEYS, CONNECTION | ALONE | HARMLESS).via(Wait),

    // The whole keyspace
    command("scan", -2, NO_KEYS, READ | KEYSPACE).via(Scan),
    command("keys", 2, NO_KEYS, READ | KEYSPACE | DANGEROUS).via(Everywhere(Concat)),
    command("dbsize", 1, NO_KEYS, READ | KEYSPACE | FAST).via(Everywhere(Total)),
    command("randomkey", 1, NO_KEYS, READ | KEYSPACE).via(Everywhere(Random)),
    command("flushdb", -1, NO_KEYS, WRITE | KEYSPACE | DANGEROUS).via(Everywhere(AllAgree)),
    command("flushall", -1, NO_KEYS, WRITE | KEYSPACE | DANGEROUS).via(Everywhere(AllAgree)),
    command("swapdb", 3, NO_KEYS, WRITE | KEYSPACE | FAST | DANGEROUS).via(Everywhere(AllAgree)),
    command("move", 3, ONE, WRITE | KEYSPACE | FAST),
    command("copy", -3, TWO, WRITE | KEYSPACE | GROWS),
    container("object"),
    help("object|help", KEYSPACE),
    container("xgroup"),
    help("xgroup|help", STREAM),
    container("xinfo"),
    help("xinfo|help", STREAM),

    // Scripts and functions
    command("eval", -3, counted(2), SCRIPTING).via(Eval),
    command("eval_ro", -3, counted(2), SCRIPTING | HARMLESS).via(Eval),
    command("evalsha", -3, counted(2), SCRIPTING | BY_HASH),
    command("evalsha_ro", -3, counted(2), SCRIPTING | BY_HASH | HARMLESS),
    command("fcall", -3, counted(2), SCRIPTING),
    command("fcall_ro", -3, counted(2), SCRIPTING | HARMLESS),
    container("script"),
    help("script|help", SCRIPTING),
    command("script|load", 3, NO_KEYS, SCRIPTING | ALONE | HARMLESS).via(ScriptLoad),
    command("script|flush", -2, NO_KEYS, SCRIPTING | ALONE).via(ScriptFlush),
    command("script|exists", -3, NO_KEYS, SCRIPTING | BY_HASH | HARMLESS).via(Everywhere(Smallest)),
    command("script|show", 3, NO_KEYS, SCRIPTING | BY_HASH | HARMLESS).via(Everywhere(AnySuccess)),
    command("script|kill", 2, NO_KEYS, SCRIPTING | ALONE | URGENT).via(Everywhere(AnySuccess)),
    refused("script|debug", 3, SCRIPTING, TAKES_LINK),
    container("function"),
    help("function|help", SCRIPTING),
    command("function|load", -3, NO_KEYS, WRITE | SCRIPTING | GROWS).via(Everywhere(AllAgree)),
    command("function|restore", -3, NO_KEYS, WRITE | SCRIPTING | GROWS).via(Everywhere(AllAgree)),
    command("function|delete", 3, NO_KEYS, WRITE | SCRIPTING).via(Everywhere(AllAgree)),
    command("function|flush", -2, NO_KEYS, WRITE | SCRIPTING).via(Everywhere(AllAgree)),
    command("function|kill", 2, NO_KEYS, SCRIPTING | ALONE | URGENT).via(Everywhere(AnySuccess)),
    command("function|list", -2, NO_KEYS, SCRIPTING | HARMLESS),
    command("function|dump", 2, NO_KEYS, SCRIPTING | HARMLESS),
    command("function|stats", 2, NO_KEYS, SCRIPTING | HARMLESS),

    // Pub/sub
    command("subscribe", -2, NO_KEYS, SUBSCRIPTION).via(Subscribe(Channel)),
    command("psubscribe", -2, NO_KEYS, SUBSCRIPTION).via(Subscribe(Pattern)),
    command("ssubscribe", -2, NO_KEYS, SUBSCRIPTION).via(Subscribe(Shard)),
    command("unsubscribe", -1, NO_KEYS, SUBSCRIPTION).via(Unsubscribe(Channel)),
    command("punsubscribe", -1, NO_KEYS, SUBSCRIPTION).via(Unsubscribe(Pattern)),
    command("sunsubscribe", -1, NO_KEYS, SUBSCRIPTION).via(Unsubscribe(Shard)),
    command("publish", 3, NO_KEYS, PUBSUB | FAST).via(Publish(Channel)),
    command("spublish", 3, ONE, PUBSUB | FAST).via(Publish(Shard)),
    container("pubsub"),
    help("pubsub|help", 0),
    command("pubsub|channels", -2, NO_KEYS, PUBSUB | HARMLESS).via(Everywhere(Union)),
    command("pubsub|shardchannels", -2, NO_KEYS, PUBSUB | HARMLESS).via(Everywhere(Union)),
    command("pubsub|numpat", 2, NO_KEYS, PUBSUB | HARMLESS).via(Everywhere(Largest)),
    command("pubsub|numsub", -2, NO_KEYS, PUBSUB | ALONE | HARMLESS).via(CountSubscribers(Channel)),
    command("pubsub|shardnumsub", -2, NO_KEYS, PUBSUB | ALONE | HARMLESS).via(CountSubscribers(Shard)),

    // The server
    command("info", -1, NO_KEYS, DANGEROUS | ALONE | HARMLESS).via(Info),
    command("time", 1, NO_KEYS, FAST | HARMLESS),
    command("lolwut", -1, NO_KEYS, READ | FAST),
    command("role", 1, NO_KEYS, RISKY | FAST).via(Local(Role)),
    command("lastsave", 1, NO_KEYS, RISKY | FAST | HARMLESS).via(Everywhere(Smallest)),
    command("command", -1, NO_KEYS, CONNECTION | HARMLESS | DESCRIBES).via(Container),
    help("command|help", CONNECTION),
    command("command|count", 2, NO_KEYS, CONNECTION | HARMLESS | DESCRIBES),
    command("command|docs", -2, NO_KEYS, CONNECTION | HARMLESS | DESCRIBES),
    command("command|getkeys", -4, NO_KEYS, CONNECTION | HARMLESS | DESCRIBES),
    command("command|getkeysandflags", -4, NO_KEYS, CONNECTION | HARMLESS | DESCRIBES),
    command("command|info", -2, NO_KEYS, CONNECTION | HARMLESS | DESCRIBES),
    command("command|list", -2, NO_KEYS, CONNECTION | HARMLESS | DESCRIBES),
    container("config"),
    help("config|help", 0),
    command("config|get", -3, NO_KEYS, RISKY | HARMLESS).via(ConfigGet),
    refused("config|set", -4, RISKY, ALTERS),
    refused("config|resetstat", 2, RISKY, ALTERS),
    refused("config|rewrite", 2, RISKY, ALTERS),
    container("memory"),
    help("memory|help", 0),
    command("memory|usage", -3, SECOND, READ),
    refused("memory|doctor", 2, 0, ONE_SERVER),
    refused("memory|malloc-stats", 2, 0, ONE_SERVER),
    refused("memory|stats", 2, 0, ONE_SERVER),
    refused("memory|purge", 2, 0, ALTERS),
    container("acl"),
    help("acl|help", 0),
    command("acl|whoami", 2, NO_KEYS, 0).via(Local(WhoAmI)),
    command("acl|cat", -2, NO_KEYS, HARMLESS),
    command("acl|genpass", -2, NO_KEYS, HARMLESS),
    container("module"),
    help("module|help", 0),
    command("module|list", 2, NO_KEYS, RISKY | HARMLESS),
    container("latency"),
    help("latency|help", 0),
    command("latency|latest", 2, NO_KEYS, RISKY).via(Local(Report(Of::LatencyLatest))),
    command("latency|histogram", -2, NO_KEYS, RISKY).via(Local(Report(Of::LatencyHistogram))),
    refused("latency|doctor", 2, RISKY, ONE_SERVER),
    refused("latency|graph", 3, RISKY, ONE_SERVER),
    refused("latency|history", 3, RISKY, ONE_SERVER),
    refused("latency|reset", -2, RISKY, ONE_SERVER),
    container("slowlog"),
    help("slowlog|help", 0),
    command("slowlog|get", -2, NO_KEYS, RISKY | ALONE).via(Local(Report(Of::SlowlogGet))),
    command("slowlog|len", 2, NO_KEYS, RISKY | ALONE).via(Local(Report(Of::SlowlogLen))),
    command("slowlog|reset", 2, NO_KEYS, RISKY | ALONE).via(Local(Report(Of::SlowlogReset))),
    refused("commandlog", -2, RISKY, ONE_SERVER),
    refused("bgrewriteaof", 1, RISKY, ALTERS),
    refused("bgsave", -1, RISKY, ALTERS),
    refused("save", 1, RISKY, ALTERS),
    refused("debug", -2, RISKY, ALTERS),
    refused("failover", -1, RISKY, ALTERS),
    refused("replicaof", 3, RISKY, ALTERS),
    refused("slaveof", 3, RISKY, ALTERS),
    refused("shutdown", -1, RISKY, ALTERS),
    refused("pfselftest", 1, RISKY | HYPERLOGLOG, ONE_SERVER),
    refused("migrate", -6, WRITE | KEYSPACE | DANGEROUS, "it would move keys behind the proxy's back"),
    refused("restore-asking", -4, WRITE | KEYSPACE | DANGEROUS | GROWS, "it is internal to a cluster"),
    refused("monitor", 1, RISKY, TAKES_LINK),
    refused("psync", -3, RISKY, TAKES_LINK),
    refused("sync", 1, RISKY, TAKES_LINK),
    refused("replconf", -1, RISKY, ALTERS_LINK),

    // The proxy as a cluster of one node
    command("asking", 1, NO_KEYS, SESSION).via(Local(ClusterNoOp)),
    command("readonly", 1, NO_KEYS, SESSION).via(Local(ClusterNoOp)),
    command("readwrite", 1, NO_KEYS, SESSION).via(Local(ClusterNoOp)),
    container("cluster"),
    command("cluster|info", 2, NO_KEYS, 0).via(Local(Cluster(View::Info))),
    command("cluster|slots", 2, NO_KEYS, 0).via(Local(Cluster(View::Slots))),
    command("cluster|shards", 2, NO_KEYS, 0).via(Local(Cluster(View::Shards))),
    command("cluster|nodes", 2, NO_KEYS, 0).via(Local(Cluster(View::Nodes))),
    command("cluster|myid", 2, NO_KEYS, 0).via(Local(Cluster(View::MyId))),
    command("cluster|keyslot", 3, NO_KEYS, 0).via(Local(Cluster(View::KeySlot))),
    refused("clusterscan", -2, READ | KEYSPACE, "use SCAN, which covers every shard"),

    // The proxy's own
    command("upgrade", -1, NO_KEYS, RISKY | ALONE).via(Admin(Act::Upgrade)),
    container("proxy"),
    command("proxy|rollback", 2, NO_KEYS, RISKY | ALONE).via(Admin(Act::Rollback)),
    command("proxy|reload", 2, NO_KEYS, RISKY | ALONE).via(Admin(Act::Reload)),
    command("proxy|generations", 2, NO_KEYS, RISKY | ALONE).via(Admin(Act::Generations)),
    command("proxy|nodes", 2, NO_KEYS, RISKY | ALONE).via(Admin(Act::Nodes)),
    command("proxy|tenants", 2, NO_KEYS, RISKY | ALONE).via(Admin(Act::Tenants)),
    command("proxy|migrations", 2, NO_KEYS, RISKY | ALONE).via(Admin(Act::Migrations)),
    command("proxy|migration", -5, NO_KEYS, RISKY | ALONE).via(Admin(Act::Migration)),
    command("proxy|plugin", -3, NO_KEYS, RISKY | ALONE).via(Admin(Act::Plugin)),
    command("proxy|metrics", 2, NO_KEYS, RISKY | ALONE).via(Admin(Act::Metrics)),
    command("proxy|hotkeys", -2, NO_KEYS, RISKY | ALONE).via(Admin(Act::HotKeys)),
    command("proxy|bigkeys", -2, NO_KEYS, RISKY | ALONE).via(Admin(Act::BigKeys)),
    command("proxy|help", 2, NO_KEYS, 0).via(Local(ProxyHelp)),
];
