//! What is sent. `generator` explains the notation. Every command here has exactly one reply.

/// Gives most commands something to work on.
pub const PRIME: &str = "DEL $str $num $list $hash $set $zset $geo $stream; SET $str $v; \
    SET $num $i; RPUSH $list $m $m $m $m; HSET $hash $m $v $m $i; SADD $set $m $m $m; \
    ZADD $zset $f $m $f $m $f $m; GEOADD $geo 13.3 38.1 m0 15.0 37.5 m1 14 38 m2; \
    XADD $stream $id $m $v; XGROUP CREATE $stream g 0 MKSTREAM; XADD $stream $id $m $v";

/// Keys in one slot, or none. They may be damaged, and may be inside MULTI.
#[rustfmt::skip]
pub const DATA: &[&str] = &[
    // Strings and bits
    "APPEND $str $v", "DECR $num", "DECRBY $num $i", "GET $str", "GETDEL $str",
    "GETEX $str ?EX,900000|PERSIST", "GETRANGE $str $i $i", "GETSET $str $v", "INCR $num",
    "INCRBY $num $i", "INCRBYFLOAT $num $f", "LCS $num $num ?LEN|IDX", "MGET $str $key $num",
    "MSET $str $v $num $i", "MSETNX $str $v $key $v", "PSETEX $str 900000000 $v",
    "SET $str $v ?NX|XX ?GET ?EX,900000|KEEPTTL", "SETEX $str 900000 $v", "SETNX $str $v",
    "SETRANGE $str $n $v", "STRLEN $str", "SUBSTR $str $i $i", "BITCOUNT $str ?$i,$i",
    "BITFIELD $str INCRBY u4 $n $i GET i8 0", "BITFIELD_RO $str GET u8 $n",
    "BITOP AND|OR|XOR $str $str $num", "BITPOS $str 0|1 ?$i", "GETBIT $str $n", "SETBIT $str $n 0|1",
    "PFADD $:hll|$:hll2|$list $m $m", "PFCOUNT $:hll ?$:hll2", "PFMERGE $:hll $:hll2",
    // Lists
    "BLMOVE $list $list LEFT|RIGHT LEFT 0.002", "BLMPOP 0.002 2 $list $list LEFT ?COUNT,$n",
    "BLPOP $list ?$list 0.002", "BRPOP $list ?$list 0.002", "BRPOPLPUSH $list $list 0.002",
    "LINDEX $list $i", "LINSERT $list BEFORE|AFTER $m $m", "LLEN $list",
    "LMOVE $list $list LEFT RIGHT", "LMPOP 2 $list $list RIGHT ?COUNT,$n", "LPOP $list ?$n",
    "LPOS $list $m ?COUNT,$n", "LPUSH $list $m ?$v", "LPUSHX $list $m", "LRANGE $list $i $i",
    "LREM $list $i $m", "LSET $list $i $m", "LTRIM $list $i -1", "RPOP $list ?$n",
    "RPOPLPUSH $list $list", "RPUSH $list $m $m", "RPUSHX $list $m",
    // Hashes
    "HDEL $hash $m", "HEXISTS $hash $m", "HGET $hash $m", "HGETALL $hash", "HINCRBY $hash $m $i",
    "HINCRBYFLOAT $hash $m $f", "HKEYS $hash", "HLEN $hash", "HMGET $hash $m $m",
    "HMSET $hash $m $i", "HRANDFIELD $hash ?$i|$n,WITHVALUES", "HSCAN $hash 0 ?MATCH,m[01]",
    "HSET $hash $m $i ?$m,$m", "HSETNX $hash $m $i", "HSTRLEN $hash $m", "HVALS $hash",
    // Sets. SPOP is given no choice.
    "SADD $set $m ?$m", "SCARD $set", "SDIFF $set $set", "SDIFFSTORE $set $set $set",
    "SINTER $set $set", "SINTERCARD 2 $set $set ?LIMIT,$n", "SINTERSTORE $set $set $set",
    "SISMEMBER $set $m", "SMEMBERS $set", "SMISMEMBER $set $m $m", "SMOVE $set $set $m",
    "SADD $:single m; SPOP $:single ?$n", "SRANDMEMBER $set ?$i", "SREM $set $m",
    "SSCAN $set 0 COUNT 1000", "SUNION $set $set", "SUNIONSTORE $set $set $set",
    // Sorted sets
    "BZMPOP 0.002 2 $zset $zset MIN|MAX", "BZPOPMAX $zset ?$zset 0.002", "BZPOPMIN $zset 0.002",
    "ZADD $zset ?NX|XX|GT ?CH|INCR $f $m", "ZCARD $zset", "ZCOUNT $zset -inf $f",
    "ZDIFF 2 $zset $zset ?WITHSCORES", "ZDIFFSTORE $zset 2 $zset $zset", "ZINCRBY $zset $f $m",
    "ZINTER 2 $zset $zset ?WITHSCORES", "ZINTERCARD 2 $zset $zset",
    "ZINTERSTORE $zset 2 $zset $set ?WEIGHTS,$n,$n", "ZLEXCOUNT $zset - +",
    "ZMPOP 2 $zset $zset MIN ?COUNT,$n", "ZMSCORE $zset $m $m", "ZPOPMAX $zset ?$n",
    "ZPOPMIN $zset ?$n", "ZRANDMEMBER $zset ?$i|$n,WITHSCORES", "ZRANGE $zset $i $i ?REV ?WITHSCORES",
    "ZRANGEBYLEX $zset - +", "ZRANGEBYSCORE $zset -inf $f ?WITHSCORES", "ZRANGESTORE $zset $zset 0 $i",
    "ZRANK $zset $m ?WITHSCORE", "ZREM $zset $m", "ZREMRANGEBYLEX $zset [m3 +",
    "ZREMRANGEBYRANK $zset $i $i", "ZREMRANGEBYSCORE $zset $f $f", "ZREVRANGE $zset 0 $i ?WITHSCORES",
    "ZREVRANGEBYLEX $zset + -", "ZREVRANGEBYSCORE $zset +inf $f", "ZREVRANK $zset $m ?WITHSCORE",
    "ZSCAN $zset 0", "ZSCORE $zset $m", "ZUNION 2 $zset $zset ?AGGREGATE,MAX ?WITHSCORES",
    "ZUNIONSTORE $zset 2 $zset $zset",
    // Places
    "GEOADD $geo 14.5 37.9 $m", "GEODIST $geo $m $m ?km", "GEOHASH $geo $m", "GEOPOS $geo $m $m",
    "GEORADIUS $geo 15 37 200 km ASC ?WITHDIST|STORE,$geo|STOREDIST,$zset",
    "GEORADIUS_RO $geo 15 37 200 km ASC ?WITHCOORD", "GEORADIUSBYMEMBER $geo $m 200 km ASC ?STORE,$geo",
    "GEORADIUSBYMEMBER_RO $geo $m 200 km ASC", "GEOSEARCH $geo FROMLONLAT 15 37 BYRADIUS 200 km ASC",
    "GEOSEARCHSTORE $geo $geo FROMLONLAT 15 37 BYBOX 400 400 km",
    // Streams
    "XACK $stream g $last", "XADD $stream ?MAXLEN,$n $id $m $v", "XAUTOCLAIM $stream g c2 0 0",
    "XCLAIM $stream g c2 0 $last ?JUSTID", "XDEL $stream $last", "XGROUP CREATE $stream g|STREAMS 0 ?MKSTREAM",
    "XGROUP CREATECONSUMER $stream g $m", "XGROUP DELCONSUMER $stream g $m",
    "XGROUP DESTROY $stream STREAMS", "XGROUP SETID $stream g 0", "XINFO CONSUMERS $stream g",
    "XINFO GROUPS $stream", "XINFO STREAM $stream", "XLEN $stream", "XPENDING $stream g ?-,+,10",
    "XRANGE $stream - + ?COUNT,$n", "XREAD ?COUNT,$n ?BLOCK,2 STREAMS $stream $stream 0 0|$",
    "XREADGROUP GROUP g|STREAMS c1 ?BLOCK,2 ?NOACK STREAMS $stream >|0", "XREVRANGE $stream + -",
    "XSETID $stream $id", "XTRIM $stream MAXLEN $n",
    // Keys of any type
    "COPY $key $key ?REPLACE", "DEL $key ?$key", "DUMP $:dumped|$:hll", "EXISTS $key $key",
    "EXPIRE $key 900000 ?NX|XX", "EXPIREAT $key 4000000000|1 ?GT|LT", "EXPIRETIME $key",
    "MEMORY USAGE $key", "OBJECT ENCODING $key", "OBJECT FREQ $key", "OBJECT IDLETIME $key",
    "OBJECT REFCOUNT $list", "PERSIST $key", "PEXPIRE $key 900000000", "PEXPIREAT $key 4000000000000",
    "PEXPIRETIME $key", "PTTL $key", "RENAME $str $str", "RENAMENX $list $key",
    "RESTORE $:dumped 0 $dumped ?REPLACE", "SORT $list ALPHA ?DESC ?LIMIT,0,$n ?STORE,$list",
    "SORT_RO $list|$set ALPHA", "TOUCH $key $key", "TTL $key", "TYPE $key", "UNLINK $key",
    // Scripts and messages
    "EVAL $script 1 $key $v", "EVAL_RO $script 1 $key $v", "EVAL return(1.5)|error('x')|} 0",
    "FCALL peek 1 $key", "FCALL_RO peek 1 $key", "PUBLISH $m $v", "SPUBLISH $:channel $v",
    "PING ?$v", "ECHO $v", "TIME", "WAIT 0 0", "NOSUCH $v $key", "OBJECT NOSUCH $v",
    // Newer than Redis 7.0
    "DELIFEQ $str $v", "MSETEX 2 $str $v $num $i ?NX ?EX,900000", "HGETDEL $hash FIELDS 1 $m",
    "HSETEX $:timed EX 900000 FIELDS 1 $m $i", "HGETEX $:timed ?PERSIST FIELDS 1 $m",
    "HEXPIRE $:timed 900000 FIELDS 1 $m", "HPEXPIRE $:timed 900000000 FIELDS 1 $m",
    "HEXPIREAT $:timed 4000000000 FIELDS 1 $m", "HPEXPIREAT $:timed 4000000000000 FIELDS 1 $m",
    "HPERSIST $:timed FIELDS 1 $m", "HTTL $:timed FIELDS 2 $m $m", "HPTTL $:timed FIELDS 1 $m",
    "HEXPIRETIME $:timed FIELDS 1 $m", "HPEXPIRETIME $:timed FIELDS 1 $m",
];

/// They reach several shards. They may be damaged.
#[rustfmt::skip]
pub const WIDE: &[&str] = &[
    "MGET $far $far missing $far $far", "MSET $far $v $far $v $far $v", "DEL $far $far",
    "UNLINK $far $far", "EXISTS $far $far $far", "TOUCH $far $far $far", "KEYS *|*str*|{a}*",
    "DBSIZE", "RANDOMKEY", "SCAN 0 ?MATCH,*1 ?COUNT,$n ?TYPE,list", "LASTSAVE",
    "SCRIPT LOAD $script; EVALSHA $sha 1 $key $v", "SCRIPT LOAD $script; EVALSHA_RO $sha 1 $key",
    "SCRIPT LOAD $script; SCRIPT EXISTS $sha ffff", "SCRIPT LOAD $script|}",
    "SCRIPT FLUSH ?SYNC|ASYNC", "SCRIPT KILL", "FUNCTION KILL", "FUNCTION LOAD ?REPLACE $library",
    "FUNCTION DELETE lib", "FUNCTION FLUSH ?SYNC", "FUNCTION LIST ?WITHCODE", "FUNCTION DUMP",
    "FUNCTION RESTORE $nolibraries ?APPEND", "FUNCTION STATS", "PUBSUB CHANNELS nobody*",
    "PUBSUB SHARDCHANNELS nobody*", "PUBSUB NUMSUB ?$m ?$m", "PUBSUB SHARDNUMSUB ?$m",
];

/// Sent as they are.
#[rustfmt::skip]
pub const FIXED: &[&str] = &[
    "FUNCTION LOAD REPLACE $library; FCALL peek 1 $key; FCALL_RO peek 1 $key; FUNCTION DELETE lib",
    "EVAL $script 1 $key; EVALSHA $sha 1 $far; SCRIPT FLUSH; EVALSHA $sha 1 $far; SCRIPT EXISTS $sha",
    "SCRIPT LOAD $script; SCRIPT SHOW $sha", "FLUSHDB ?ASYNC|junk; DBSIZE; RANDOMKEY",
    "FLUSHALL ?SYNC|junk", "SELECT 0|junk", "EXEC", "DISCARD", "WATCH $key; UNWATCH", "WAITAOF 0 0 0",
    "WAIT 1 2", "WAIT junk|0 -1", "PUBSUB NUMPAT",
    "SUBSCRIBE news; GET $str; PING ?$v; PUBSUB NUMSUB news; PUBSUB CHANNELS n*; UNSUBSCRIBE ?news",
    "PSUBSCRIBE n*; SUBSCRIBE news; UNSUBSCRIBE other; PUNSUBSCRIBE ?n*; UNSUBSCRIBE",
    "SSUBSCRIBE local; PUBSUB SHARDNUMSUB local; PUBSUB SHARDCHANNELS l*; NOSUCH; SUNSUBSCRIBE ?local",
    "UNSUBSCRIBE|PUNSUBSCRIBE|SUNSUBSCRIBE ?other", "SUBSCRIBE news; RESET; GET $str",
    "CLIENT SETNAME $m; MULTI; SET $str reset; RESET; CLIENT GETNAME; GET $str",
    "CLIENT SETNAME $m|$v; CLIENT GETNAME; CLIENT SETNAME m0", "CLIENT ID", "CLIENT INFO", "CLIENT LIST ?TYPE,normal|TYPE,junk|ID,999999|junk",
    "CLIENT KILL ID,999999|ID,0|127.0.0.1:1|TYPE,junk|SKIPME,junk", "CLIENT REPLY ON|junk",
    "CLIENT NO-EVICT ON|OFF|junk", "CLIENT SETINFO LIB-NAME|LIB-VER|junk $m|$v", "CLIENT NOSUCH",
    "CLIENT TRACKING ON ?BCAST ?OPTIN|OPTOUT ?NOLOOP ?PREFIX,x; CLIENT CACHING YES|NO|junk; CLIENT TRACKINGINFO; \
        CLIENT GETREDIR; CLIENT TRACKING ON|junk ?BCAST ?OPTIN|OPTOUT ?PREFIX,xy|PREFIX,z; CLIENT TRACKING OFF",
    "CLIENT TRACKING ON OPTIN; CLIENT CACHING YES; CLIENT TRACKING OFF; CLIENT TRACKINGINFO",
    "HELLO ?4|junk|2,junk|3,AUTH,nobody,wrong", "AUTH nobody wrong ?extra", "AUTH wrong", "AUTH default any",
    "ACL WHOAMI", "ACL CAT ?string|junk", "ACL GENPASS", "INFO ?server|keyspace", "ROLE", "LOLWUT",
    "CONFIG GET maxmemory-policy|maxmemory|nosuch ?appendonly", "MODULE LIST", "COMMAND", "COMMAND COUNT",
    "COMMAND DOCS get", "COMMAND INFO get|nosuch", "COMMAND LIST FILTERBY PATTERN z*",
    "COMMAND GETKEYS|GETKEYSANDFLAGS MSET a 1 b 2", "ASKING", "READONLY", "READWRITE",
    "CLUSTER INFO; CLUSTER SLOTS; CLUSTER SHARDS; CLUSTER NODES; CLUSTER MYID; CLUSTER KEYSLOT a",
    "ACL HELP; CLIENT HELP; COMMAND HELP; CONFIG HELP; FUNCTION HELP; MEMORY HELP; MODULE HELP; \
        OBJECT HELP; PUBSUB HELP; SCRIPT HELP; XGROUP HELP; XINFO HELP",
];

pub const DATABASES: &[&str] = &[
    "SELECT $n|99|-1; SET $str $v; GET $str; DBSIZE; SELECT 0; GET $str",
    "MULTI; SELECT $n|99; INCR $num; EXEC; GET $num; SELECT 0; GET $num",
    "WATCH $num; SELECT 1; INCR $num; MULTI; GET $num; EXEC; SELECT 0",
    "MOVE $key $n|0",
    "COPY $key $key DB $n",
    "SWAPDB 1 $n|99",
];

/// They read keys in other slots.
pub const ONE_SERVER: &[&str] =
    &["RPUSH $:sorted $m; SORT $:sorted BY nosort GET # GET w*", "SUNION $set $far"];

pub const BEFORE_MULTI: &[&str] = &[
    "",
    "",
    "WATCH $key ?$key",
    "WATCH $:watched; INCR $:watched",
    "WATCH $:watched; UNWATCH; INCR $:watched",
];

/// What the proxy has a part in, inside MULTI.
#[rustfmt::skip]
pub const IN_MULTI: &[&str] = &[
    "MULTI", "WATCH $key", "UNWATCH", "SELECT 0", "CLIENT SETNAME $m; CLIENT GETNAME", "CLIENT ID",
    "INFO server", "CONFIG GET maxmemory", "ROLE", "PING a b", "SCRIPT LOAD $script; EVALSHA $sha 1 $key",
];

/// The proxy has them even if its backends do not.
pub const ON_ANY_SERVER: &[&str] = &["CLIENT SETINFO"];

#[rustfmt::skip]
pub const REFUSED: &[&str] = &[
    "acl|deluser", "acl|dryrun", "acl|getuser", "acl|list", "acl|load", "acl|log", "acl|save",
    "acl|setuser", "acl|users", "bgrewriteaof", "bgsave", "client|capa", "client|import-source",
    "client|no-touch", "client|pause", "client|unblock", "client|unpause", "cluster|*", "clusterscan",
    "commandlog|*", "config|resetstat", "config|rewrite", "config|set", "debug", "failover",
    "latency|*", "memory|doctor", "memory|malloc-stats", "memory|purge", "memory|stats", "migrate",
    "module|load", "module|loadex", "module|unload", "monitor", "pfdebug", "pfselftest", "psync",
    "replconf", "replicaof", "restore-asking", "save", "script|debug", "shutdown", "slaveof",
    "sync",
];

#[rustfmt::skip]
pub const SERVED_AMONG_REFUSED: &[&str] = &[
    "cluster|info", "cluster|keyslot", "cluster|myid", "cluster|nodes", "cluster|shards", "cluster|slots",
    "latency|help", "latency|histogram", "latency|latest",
];

/// They report on the proxy and not on a server, so `monitoring` tests them.
pub const OF_THE_PROXY: &[&str] = &["latency|*", "slowlog|*"];

/// On a plain server with default settings and no script running. Their errors are compared.
pub const NEVER_SUCCEED: &[&str] = &[
    "asking",
    "readonly",
    "readwrite",
    "cluster|*",
    "object|freq",
    "script|kill",
    "function|kill",
];

pub const NEED_DATABASES: &[&str] = &["move", "swapdb"];
