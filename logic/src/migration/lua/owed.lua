return state.owed and 1 or 0
