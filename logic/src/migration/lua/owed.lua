-- ARGV[2]: the side that has authority. A holder on the other side is a debt in the making.
return (state.owed or (others > 0 and state.side ~= ARGV[2])) and 1 or 0
